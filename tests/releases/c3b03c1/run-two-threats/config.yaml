format: 3
threat: linf:0.05,l2:0.4
measure: []
choose_from_data: false
output: null
seed: 0
finetune: null
finetune_mean: null
finetune_std: null
finetune_clean_epochs: 0
finetune_blocks: null
trust_card: false
mixed_precision: false
ema: null
stop_on_collapse: true
data:
  dataset: digits
  root: null
  batch_size: 32
  validation: 16
  train_samples: 128
  crop_padding: 1
  flip: false
  image_size: null
  workers: 4
  own_validation: true
  random_resized_crop: false
  rand_augment: false
  cutmix: false
  extra: null
  extra_share: null
  label_column: null
model:
  network:
    class_path: tests.releases.own_network.OwnNetwork
    init_args:
      width: 1
      classes: 10
      channels: 1
  adversary:
    class_path: tests.releases.own_network.OwnAdversary
    init_args:
      norm: linf
      epsilon: 0.05
      steps: 1
  objective:
    class_path: sdf_at.training.CrossEntropy
  clean:
    epochs: 2
    learning_rate: 0.1
    schedule: cosine
    milestones: []
    decay: 0.2
    warmup: 0.0
  adversarial:
    epochs: 2
    learning_rate: 0.05
    schedule: cosine
    milestones: []
    decay: 0.2
    warmup: 0.0
  mean:
  - 0.3
  std:
  - 0.4
  momentum: 0.9
  weight_decay: 0.0005
  awp: 0.0
  channels_last: true
  compile: false
  optimizer:
    class_path: torch.optim.AdamW
    init_args:
      betas:
      - 0.9
      - 0.999
      eps: 1.0e-08
      amsgrad: false
      maximize: false
      foreach: null
      capturable: false
      differentiable: false
      fused: null
  scheduler:
    class_path: torch.optim.lr_scheduler.ReduceLROnPlateau
    init_args:
      mode: min
      factor: 0.5
      patience: 0
      threshold: 1.0
      threshold_mode: rel
      cooldown: 0
      min_lr: 0.0
      eps: 1.0e-08
  scheduler_interval: epoch
  nesterov: false
  decay_norm_layers: true
  label_smoothing: 0.0
  mirror: false
  ramp: 0.1
  adaptive_steps: 4
callbacks:
  minimum_norm:
    samples: 4
    every_n_epochs: 1
    at_end: true
    norm: linf
    epsilon: 0.05
    budget: 3
    batch_size: 128
  autoattack_l2:
    samples: 2
    every_n_epochs: null
    at_end: false
    epsilons:
    - 0.4
    suite: sdf
    batch_size: 250
  autoattack_linf:
    samples: 2
    every_n_epochs: null
    at_end: false
    epsilons:
    - 0.03137254901960784
    suite: sdf
    batch_size: 250
  autoattack_l1:
    samples: 0
    every_n_epochs: null
    at_end: false
    epsilons: null
    suite: autoattack
    batch_size: 250
  autoattack_l0:
    samples: 0
    every_n_epochs: null
    at_end: false
    epsilons: null
    suite: autoattack
    batch_size: 250
  autoattack_l0_pixels:
    samples: 0
    every_n_epochs: null
    at_end: false
    epsilons: null
    suite: autoattack
    batch_size: 250
  curvature:
    samples: 2
    every_n_epochs: 4
    at_end: true
    batch_size: 32
wandb:
  mode: disabled
  project: null
  entity: null
  name: null
  log_model: false
  timeout: 30.0
trainer:
  accelerator: cpu
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: null
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: 1
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: 0
  log_every_n_steps: 1
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  enable_autolog_hparams: true
  model_registry: null
