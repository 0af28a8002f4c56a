# Three items from one supplier, by the day. Customers wait for what is out of stock.
dim: 3
period: 1
move: -poisson(demand)
charge: closing
r: 0
f: sum(h * max(x, 0) + p * max(-x, 0))
l: K  # a delivery costs the same whatever is in it
params: {demand: [2, 5, 9], h: 0.1, p: 2, K: 40}
directions: up
