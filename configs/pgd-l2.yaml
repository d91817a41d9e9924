# PGD adversarial training (Madry et al., 2018) in l2.
base: paper
threat: l2:0.5
model:
  adversary:
    class_path: sdf_at.training.PGD
    init_args: {epsilon: 128/255, steps: 10, step_size: 15/255}
