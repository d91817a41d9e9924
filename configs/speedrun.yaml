# A robust CIFAR-10 model in minutes, even on a CPU.
base: fast
threat: l2:0.5
data: {batch_size: 256, crop_padding: 1}
model:
  network:
    class_path: sdf_at.models.SpeedNet
    init_args: {widths: [32, 64, 128, 256], blocks: [0, 1, 1, 0], activation: silu}
  optimizer:
    class_path: sdf_at.training.Muon
    init_args: {other_rate: 3}
  label_smoothing: 0.1
  momentum: 0.8
  clean: {epochs: 1, learning_rate: 0.06, milestones: []}
  adversarial: {epochs: 6, learning_rate: 0.06, schedule: linear}
  adversary:
    class_path: sdf_at.training.OnePass
    init_args: {push: 0.16, cap: 0.6}
callbacks:
  minimum_norm: {samples: 256, every_n_epochs: 2}
  autoattack_l2: {epsilons: [0.5], suite: auto}
  autoattack_linf: {samples: 0}
  curvature: {samples: 0}
