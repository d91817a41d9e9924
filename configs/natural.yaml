# The clean phase alone.
base: paper
threat: l2:0.5
model:
  adversarial: {epochs: 0}
