# Curves on each coordinate, and a small perceptron. It learns on its own policy's paths.
defaults: [auto, _self_]
name: hinges
