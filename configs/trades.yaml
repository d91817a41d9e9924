# TRADES with its own adversary, in l2.
base: pgd-l2
threat: l2:0.5
model:
  objective: sdf_at.training.Trades
  adversary:
    init_args: {loss: divergence}
