# A multilayer perceptron.
defaults: [auto, _self_]
name: mlp
