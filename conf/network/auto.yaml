# spline in one dimension; hinges in several, or mlp if lambda1 is given.
name: auto
knots: 224
width: 64
depth: 2
