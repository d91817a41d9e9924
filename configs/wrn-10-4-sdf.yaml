# Trains the shipped model of this name, from random weights.
base: cifar10-cpu
threat: l2:0.5
data: {crop_padding: 2}  # So short a run underfits.
model:
  network:
    init_args: {width: 4, stem_stride: 2}
  clean: {epochs: 3}
  adversarial: {epochs: 18, learning_rate: 0.1, warmup: 0.02}
callbacks:
  autoattack_l2: {samples: 0}
