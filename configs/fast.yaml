# The paper's recipe on budgeted SDF, with mixed precision where the device gains from it.
base: paper
mixed_precision: true
model:
  channels_last: true
  adversary:
    init_args: {budget: 3}
