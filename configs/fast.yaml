# paper, on budgeted SDF and in mixed precision.
# Budgeted SDF stops at the boundary, so the overshoot takes its examples as far as paper's go.
base: paper
threat: l2:0.5
mixed_precision: true
model:
  adversary:
    init_args: {budget: 3, overshoot: 0.8}
