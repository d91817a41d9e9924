# Both phases in about a second.
base: quickstart
data: {train_samples: 128, validation: 33, batch_size: 32, crop_padding: 1}
model:
  network:
    init_args: {dropout: 0.1}
  mean: [0.3]
  std: [0.4]
  clean: {epochs: 2}
  adversarial: {epochs: 2, schedule: steps}
  adversary:
    init_args: {budget: 2, cap: 0.2}
callbacks:
  minimum_norm: {samples: 7, every_n_epochs: 1, budget: 3}
  autoattack_l2: {samples: 0}
  autoattack_linf: {samples: 0}
  curvature: {samples: 0}
trainer: {accelerator: cpu, log_every_n_steps: 1, limit_test_batches: 1}
wandb: {mode: disabled}
