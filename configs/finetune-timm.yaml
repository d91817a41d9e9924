# Makes a timm model robust on the photos in --data.root.
# Choose another with --finetune timm:NAME. It brings its own image size and normalisation.
# The radius 3 is the usual one for ImageNet in l2. The other settings have not been tuned.
base: fast
threat: l2:3
finetune: timm:resnet18.a1_in1k
finetune_clean_epochs: 1  # Other classes than ImageNet's get a new head, which must learn first.
ema: 0.999
data: {batch_size: 256, crop_padding: 0, random_resized_crop: true, workers: 8}
model:
  mean: null
  std: null
  clean: {learning_rate: 3e-4, milestones: [], warmup: 0.2}
  adversarial: {epochs: 10, learning_rate: 3e-4, schedule: cosine, warmup: 0.05}
  adversary:
    init_args: {cap: 3.0, overshoot: 0.2}
  optimizer: torch.optim.AdamW
  weight_decay: 0.05
  decay_norm_layers: false
  label_smoothing: 0.1
callbacks:
  minimum_norm: {every_n_epochs: 1, batch_size: 32}
  autoattack_l2: {epsilons: [3.0], batch_size: 50}
  autoattack_linf: {samples: 0}
  curvature: {samples: 0}
trainer: {gradient_clip_val: 1.0}
