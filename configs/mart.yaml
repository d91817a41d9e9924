# MART on PGD examples, in l2.
base: pgd-l2
threat: l2:0.5
model:
  objective: sdf_at.training.Mart
