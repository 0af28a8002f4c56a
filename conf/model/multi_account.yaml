# Correlated cash accounts, from calm to volatile. One fixed cost pays for a rebalancing of them all.
name: multi_account
dim: 2
drift: 0.0
sigma: calm + (volatile - calm) * i / max(dim - 1, 1)
correlation: 0.3
r: 0.1
f: sum(h * max(x, 0) + p * max(-x, 0))
l: K + sum(k * abs(xi))
params: {calm: 0.2, volatile: 0.4, h: 1.0, p: 1.0, K: 1.0, k: 0.2}
