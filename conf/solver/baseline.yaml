# Estimate a constant drift and volatility, then solve the classical problem on a grid.
name: baseline
nodes: 8193
