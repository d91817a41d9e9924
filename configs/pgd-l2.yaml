# PGD adversarial training (Madry et al., 2018) in l2.
base: paper
model:
  adversary:
    class_path: sdf_at.training.PGD
    init_args: {norm: l2, epsilon: 128/255, steps: 10, step_size: 15/255}
