# A central bank keeps an exchange rate near its target (the setting of Cadenillas and Zapatero).
name: exchange_rate
drift: 0.1 * x
sigma: 0.3 * x
r: 0.06
f: (x - target) ** 2
l: where(xi >= 0, K_up + k_up * xi, K_down - k_down * xi)
params: {target: 1.4, K_up: 0.5, k_up: 0.2, K_down: 0.7, k_down: 0.4}
lower_bound: 0
