# MART on budgeted SDF examples.
base: fast
model:
  objective: sdf_at.training.Mart
