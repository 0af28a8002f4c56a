# A shop's weekly demand rises and falls over the year. It loses the sales that it cannot make.
name: seasonal_shop
period: 1
cycle: 52  # t runs from 0 to 51, and then starts again
move: -poisson(demand * (1 + swing * sin(2 * pi * t / 52)))
charge: closing
r: 0
f: h * x
l: K
params: {demand: 20, swing: 0.75, h: 0.5, K: 50}
directions: up
lower_bound: 0
lower_cost: 8
