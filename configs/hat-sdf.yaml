# HAT on budgeted SDF examples.
base: fast
threat: l2:0.5
model:
  adversary:
    init_args: {overshoot: 0.0} # Its helper examples go twice as far already.
  objective: sdf_at.training.Hat
