# A tenth of paper's epochs, on a WRN-16-2 and all images.
# The adversarial phase has ten times the rate, so that its weights can move as far.
base: paper
threat: l2:0.5
mixed_precision: true
model:
  network:
    init_args: {depth: 16, width: 2, stem_stride: 2}
  clean: {epochs: 20, milestones: [6, 12, 16]}
  adversarial: {epochs: 6, learning_rate: 8e-3}
callbacks:
  minimum_norm: {samples: 256, every_n_epochs: 10}
  autoattack_l2: {suite: auto}
  autoattack_linf: {suite: auto}
  curvature: {every_n_epochs: 50}
