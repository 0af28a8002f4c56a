# Sulem's (s, S) model: demand drains the stock, and orders only raise it.
name: inventory
drift: -1.0
sigma: 0.2
r: 0.05
f: h * max(x, 0) + p * max(-x, 0)
l: K + k * xi
params: {h: 0.5, p: 2.0, K: 1.5, k: 1.0}
directions: up
