# One layer of cubic B-splines. One dimension only.
defaults: [auto, _self_]
name: spline
