# SDF adversarial training in l-infinity.
# The cap is our choice: the paper trains in l2 only.
base: fast
threat: linf:8/255
model:
  adversary:
    init_args: {cap: 16/255}
