# Start here: a short tour on 8 x 8 digits, with no download.
threat: l2:0.5
data: {dataset: digits, batch_size: 64, crop_padding: 0, flip: false}
model:
  network:
    init_args: {depth: 10, width: 1, dropout: 0.0}
  clean: {epochs: 8, learning_rate: 0.1, schedule: cosine, milestones: []}
  adversarial: {epochs: 12, learning_rate: 0.05, schedule: cosine}
  adversary:
    init_args: {budget: 4, overshoot: 0.1}
  channels_last: true
callbacks:
  minimum_norm: {samples: 360, every_n_epochs: 2}
  autoattack_l2: {samples: 360, epsilons: [0.5], suite: auto, batch_size: 100}
  autoattack_linf: {samples: 0}
  curvature: {samples: 64, every_n_epochs: 4}
trainer: {devices: 1, log_every_n_steps: 10}
wandb: {mode: offline}
