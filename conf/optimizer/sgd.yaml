# betas[0] is the momentum.
defaults: [adamw, _self_]
name: sgd
