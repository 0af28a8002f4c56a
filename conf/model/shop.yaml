# A shop orders once a day, by the case of six, and loses the sales that it cannot make.
name: shop
period: 1
move: -negative_binomial(demand, variance)
charge: closing
r: 0
f: h * x
l: K
params: {demand: 8, variance: 40, h: 0.1, K: 50}
directions: up
lot: 6
lower_bound: 0
lower_cost: 4
