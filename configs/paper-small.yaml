# All 260 epochs of paper, at a size for a CPU.
# The small batch keeps 64 steps in an epoch.
base: paper
threat: l2:0.5
data: {train_samples: 4096, validation: 256, batch_size: 64}
model:
  network:
    init_args: {depth: 10, width: 1, stem_stride: 4}
callbacks:
  minimum_norm: {samples: 256, every_n_epochs: 20}
  autoattack_l2: {suite: auto}
  autoattack_linf: {suite: auto}
  curvature: {every_n_epochs: 50}
