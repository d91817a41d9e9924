# DDN adversarial training (Rony et al., 2019).
base: paper
threat: l2:0.5
model:
  adversarial: {epochs: 30}
  adversary:
    class_path: sdf_at.training.DDN
    init_args: {steps: 100, cap: 1.0}
