# What the pinned runs share: four epochs of four steps, and every callback.
base: quickstart
data: {train_samples: 128, validation: 16, batch_size: 32, crop_padding: 1}
model:
  mean: [0.3]
  std: [0.4]
  clean: {epochs: 2}
  adversarial: {epochs: 2}
  adversary:
    init_args: {budget: 2, cap: 0.2}
callbacks:
  minimum_norm: {samples: 4, every_n_epochs: 1, budget: 3}
  autoattack_l2: {samples: 2, suite: sdf}
  autoattack_linf: {samples: 2, epsilons: [8/255], suite: sdf}
  curvature: {samples: 2}
trainer: {accelerator: cpu, log_every_n_steps: 1, limit_test_batches: 1}
wandb: {mode: disabled}
