# spline in one dimension, mlp in several.
name: auto
knots: 224
width: 64
depth: 2
