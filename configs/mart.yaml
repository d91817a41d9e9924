# MART on PGD examples, in l2.
base: pgd-l2
model:
  objective: sdf_at.training.Mart
