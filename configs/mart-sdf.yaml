# MART on budgeted SDF examples.
base: fast
threat: l2:0.5
model:
  adversary:
    init_args: {overshoot: 0.0} # Longer examples cost this objective accuracy, and gain nothing.
  objective: sdf_at.training.Mart
