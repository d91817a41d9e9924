# Trains the shipped model of this name: what `robust` chooses for MNIST at l-infinity 0.3.
base: robust
choose_from_data: false
threat: linf:0.3
data: {dataset: mnist, batch_size: 256, crop_padding: 0, flip: false}
model:
  network:
    init_args: {blocks: [0, 1, 0, 0], channels: 1, activation: relu}
  mean: [0.1282]
  std: [0.3051]
  adversary:
    class_path: sdf_at.training.NoisyFGSM
callbacks:
  autoattack_l2: {samples: 0}
  autoattack_linf: {samples: 1000, epsilons: [0.3], suite: auto}
