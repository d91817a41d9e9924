# PGD adversarial training in l-infinity.
base: pgd-l2
threat: linf:8/255
model:
  adversary:
    init_args: {epsilon: auto, step_size: 2/255}
