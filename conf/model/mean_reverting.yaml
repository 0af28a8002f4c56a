# A level that is pulled towards `mean` but is cheapest at 0.
name: mean_reverting
drift: speed * (mean - x)
sigma: 0.4
r: 0.1
f: x ** 2
l: K + k * abs(xi)
params: {speed: 0.3, mean: 0.5, K: 0.5, k: 0.1}
