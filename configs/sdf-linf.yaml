# SDF adversarial training in l-infinity.
# The cap is our choice: the paper trains in l2 only.
base: fast
model:
  adversary:
    init_args: {norm: linf, cap: 16/255}
callbacks:
  minimum_norm: {norm: linf}
