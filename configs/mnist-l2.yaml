# Trains the shipped model of this name: what `robust` chooses for MNIST at l2 2.
base: robust
choose_from_data: false
threat: l2:2
data: {dataset: mnist, batch_size: 256, crop_padding: 0, flip: false}
model:
  network:
    init_args: {blocks: [0, 1, 0, 0], channels: 1}
  mean: [0.1282]
  std: [0.3051]
  adversary:
    init_args: {push: 0.64, cap: 2.4}
callbacks:
  autoattack_l2: {epsilons: [2]}
