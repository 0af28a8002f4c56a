# A shop that is busiest on Saturdays.
period: 1                  # one decision a day
cycle: 7                   # t runs from 0 to 6, and starts again
move: -poisson(demand[t])  # the day's sales
charge: closing            # f is paid on the evening's stock
r: 0                       # no discount: minimise the average cost
f: 0.1 * x                 # what the stock x costs for a day
l: 10                      # what an order costs
directions: up             # stock can only be added
lower_bound: 0             # sales beyond the stock are lost,
lower_cost: 4              # at 4 each
params: {demand: [6, 6, 8, 10, 20, 35, 4]}
