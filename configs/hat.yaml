# HAT with its own adversary, in l2.
base: pgd-l2
model:
  objective: sdf_at.training.Hat
  adversary:
    init_args: {loss: divergence}
