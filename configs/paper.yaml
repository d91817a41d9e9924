# The default: SDF-AT as published, a WRN-28-10 on CIFAR-10.
# Where the paper is silent, the settings are those of DDN's recipe (Rony et al., 2019).
threat: l2:0.5
data:
  dataset: cifar10
  batch_size: 128
  crop_padding: 4
  flip: true
model:
  network:
    class_path: sdf_at.models.WideResNet
    init_args: {depth: 28, width: 10, dropout: 0.3}
  mean: [0.491, 0.482, 0.447]
  std: [0.247, 0.243, 0.262]
  clean: {epochs: 200, learning_rate: 0.1, milestones: [60, 120, 160], decay: 0.2}
  adversarial: {epochs: 60, learning_rate: 8e-4}
  adversary:
    class_path: sdf_at.training.SuperDeepFool
    init_args: {budget: null, iterations: 6, cap: 2.6, line_search: false}
  channels_last: true
  momentum: 0.9
  weight_decay: 5e-4
callbacks:
  minimum_norm: {every_n_epochs: 5}  # So validation takes under a tenth of a clean epoch.
