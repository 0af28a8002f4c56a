# The paper's model: a cash balance with linear holding, shortage and transfer costs.
name: cash
drift: 0.03
sigma: 0.2
r: 0.1
f: h * max(x, 0) + p * max(-x, 0)
l: where(xi >= 0, K_up + k_up * xi, K_down - k_down * xi)
params: {h: 1.0, p: 1.0, K_up: 2.0, k_up: 0.5, K_down: 2.0, k_down: 0.5}
x_range: [-3, 3]
