# A shop orders once a day, by the case of six, and loses the sales that it cannot make.
name: shop
period: 1                   # one decision a day
move: -negative_binomial(demand, variance)  # the day's sales
charge: closing             # f is paid on what is left in the evening
r: 0                        # minimise the average cost of a day
f: h * x                    # the cost of holding the stock x
l: K                        # the cost of an order
params: {demand: 8, variance: 40, h: 0.1, K: 50}
directions: up              # the shop can buy, but cannot send goods back
lot: 6
lower_bound: 0              # the stock cannot go below 0,
lower_cost: 4               # and each sale that is lost costs 4
