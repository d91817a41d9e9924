# Trains the shipped model of this name: robust at effort 16, with flip averaging.
base: robust
choose_from_data: false
threat: l2:0.5
data: {batch_size: 256, crop_padding: 2, rand_augment: 8}
model:
  network:
    init_args: {widths: [64, 128, 256, 512], blocks: [0, 1, 1, 0], mirror: true}
  mean: [0.4903, 0.4829, 0.4455]
  std: [0.2457, 0.2429, 0.2619]
  clean: {epochs: 3, learning_rate: 0.0424}
  adversarial: {epochs: 29, learning_rate: 0.0424}
callbacks:
  minimum_norm: {every_n_epochs: 5}
