# The value depends on the radius alone, so an exact reference exists in any dimension.
name: radial
dim: 2
drift: 0.0
sigma: 0.2
r: 0.1
f: norm(x)
l: K + k * norm(xi)
params: {K: 2.0, k: 0.5}
x_range: [-3, 3]
