name: adamw
lr: 1.0e-3
weight_decay: 0.0
betas: [0.9, 0.99]
schedule: cosine
