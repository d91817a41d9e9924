# speedrun's ideas on the paper's network. Not tuned.
base: speedrun
threat: l2:0.5
data: {batch_size: 512, crop_padding: 4}
model:
  network:
    class_path: sdf_at.models.WideResNet
    init_args: {depth: 28, width: 10, dropout: 0.0, activation: silu}
  clean: {epochs: 2, warmup: 0.5}
  adversarial: {epochs: 38}
  adversary:
    # A large network keeps its clean accuracy under longer perturbations.
    init_args: {push: 0.3, cap: 1.0}
callbacks:
  minimum_norm: {samples: 500, every_n_epochs: 4}
