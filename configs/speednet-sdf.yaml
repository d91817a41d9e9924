# Trains the shipped model of this name, from random weights.
base: speedrun
data: {crop_padding: 2}
model:
  network:
    init_args: {widths: [32, 80, 160, 320]}
  clean: {learning_rate: 0.035}
  adversarial: {epochs: 26, learning_rate: 0.035}
  adversary:
    init_args: {push: 0.2, cap: 0.7}
callbacks:
  minimum_norm: {every_n_epochs: 4}
