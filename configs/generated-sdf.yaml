# generated-pgd on budgeted SDF, with 3 passes for its 10.
# The cap and the overshoot are those of cifar10-cpu, and have not been tuned for this recipe.
base: generated-pgd
threat: l2:0.5
model:
  adversary:
    class_path: sdf_at.training.SuperDeepFool
    init_args: {budget: 3, cap: 1.0, overshoot: 0.2}
