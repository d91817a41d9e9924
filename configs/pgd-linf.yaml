# PGD adversarial training in l-infinity.
base: pgd-l2
model:
  adversary:
    init_args: {norm: linf, epsilon: 8/255, step_size: 2/255}
callbacks:
  minimum_norm: {norm: linf}
