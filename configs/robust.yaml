# For your own data: needs only --data.root and --threat.
# The values of the network, batch, epochs, augmentation and normalisation are chosen from the data.
threat: l2:0.5  # What its lengths are for. A run must name its own.
choose_from_data: true
mixed_precision: true
model:
  network: {class_path: sdf_at.models.SpeedNet, init_args: {activation: silu}}
  channels_last: true
  optimizer:
    class_path: sdf_at.training.Muon
    init_args: {other_rate: 3}
  label_smoothing: 0.1
  momentum: 0.8
  clean: {epochs: 1, learning_rate: 0.06, milestones: []}
  adversarial: {epochs: 7, learning_rate: 0.06, schedule: linear}
  adversary:
    class_path: sdf_at.training.OnePass
    init_args: {push: 0.16, cap: 0.6}
  ramp: 0.25
  adaptive_steps: 12
callbacks:
  minimum_norm: {samples: 256}
  autoattack_l2: {epsilons: [0.5], suite: auto}
  autoattack_linf: {samples: 0}
  curvature: {samples: 0}
