# The clean phase alone.
base: paper
model:
  adversarial: {epochs: 0}
