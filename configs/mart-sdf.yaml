# MART on budgeted SDF examples.
base: fast
threat: l2:0.5
model:
  objective: sdf_at.training.Mart
