# MMA (Ding et al., 2020), on margins from budgeted SDF.
base: fast
threat: l2:0.5
model:
  adversary:
    init_args: {overshoot: 0.0} # This objective trains on the boundary itself.
  objective: sdf_at.training.Mma
