data:
  class_path: tests.experiment.own_parts.Cifar
model:
  network: tests.experiment.own_parts.Net
  adversary:
    init_args: {budget: 2, cap: 0.5}
  optimizer:
    class_path: torch.optim.AdamW
    init_args: {lr: 1e-2, weight_decay: 0.05}
  scheduler:
    class_path: torch.optim.lr_scheduler.CosineAnnealingLR
    init_args: {T_max: 2}
  clean: {epochs: 2, milestones: []}
  adversarial: {epochs: 2}
callbacks:
  minimum_norm: {samples: 9, budget: 3}
  autoattack_l2: {samples: 0}
  autoattack_linf: {samples: 0}
  curvature: {samples: 0}
trainer:
  accelerator: cpu
  devices: 2
  log_every_n_steps: 1
  gradient_clip_val: 1.0
  logger: TensorBoardLogger
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {monitor: val/l2/robust_accuracy, mode: max, save_top_k: 2}
    - class_path: tests.helpers.Sabotage
wandb: {mode: disabled}
