# A small WideResNet on CIFAR-10, for a laptop.
base: fast
threat: l2:0.5
model:
  network:
    init_args: {depth: 10, width: 2, dropout: 0.0}
  clean: {epochs: 12, learning_rate: 0.1, schedule: cosine, milestones: [], warmup: 0.05}
  adversarial: {epochs: 2, learning_rate: 0.03, schedule: cosine, warmup: 0.05}
  adversary:
    # A network this small cannot keep its clean accuracy at the paper's cap of 2.6.
    init_args: {cap: 1.0, overshoot: 0.2}
callbacks:
  minimum_norm: {samples: 500, every_n_epochs: 3}
  autoattack_l2: {samples: 500, epsilons: [0.5], suite: apgd}
  autoattack_linf: {samples: 0}
  curvature: {samples: 64}
