# Twelve items that share the fixed cost of an order. Demand is counted by the week, and rates are a year's.
# This is case 6 of Ata, van Eekelen and Zhong; docs/benchmarks.md has the others.
name: replenishment
dim: 12
period: 1/52
move: -negative_binomial(rate / 52, (cv * rate)**2 / 52)
charge: closing
r: 0.05
f: sum(h * max(x, 0) + p * max(-x, 0))
l: K + sum(c * xi)
directions: up
params:
  rate: [40, 35, 40, 40, 40, 20, 20, 20, 28, 20, 20, 20]
  c: [0.1, 0.1, 0.2, 0.2, 0.4, 0.2, 0.4, 0.4, 0.6, 0.6, 0.8, 0.8]
  cv: 0.5
  h: 2
  p: 50
  K: 100
