# Trains the shipped model of this name, from random weights.
# It does not build on `speedrun`, whose settings change whenever faster ones are found.
base: fast
threat: l2:0.5
data: {batch_size: 256, crop_padding: 3, rand_augment: 7, validation: 1000}
model:
  network:
    class_path: sdf_at.models.SpeedNet
    init_args: {widths: [32, 96, 192, 384], blocks: [0, 1, 1, 0], activation: silu, mirror: true}
  optimizer:
    class_path: sdf_at.training.Muon
    init_args: {other_rate: 3}
  label_smoothing: 0.1
  momentum: 0.8
  clean: {epochs: 1, learning_rate: 0.035, milestones: []}
  adversarial: {epochs: 59, learning_rate: 0.035, schedule: linear}
  adversary:
    class_path: sdf_at.training.OnePass
    init_args: {push: 0.18, cap: 0.65}
callbacks:
  minimum_norm: {samples: 256, every_n_epochs: 12}
  autoattack_l2: {epsilons: [0.5], suite: auto}
  autoattack_linf: {samples: 0}
  curvature: {samples: 0}
