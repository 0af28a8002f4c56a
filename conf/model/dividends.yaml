# A firm pays out of its reserves, at a fee, and is ruined when they reach 0. A payout is a negative cost.
name: dividends
drift: 0.5
sigma: 0.3
r: 0.2
f: 0
l: (fee + xi) / (1 + tax)
params: {fee: 0.05, tax: 0.2}
directions: down
lower_bound: 0
at_lower: absorb
