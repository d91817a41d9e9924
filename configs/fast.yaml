# paper, on budgeted SDF and in mixed precision.
base: paper
mixed_precision: true
model:
  channels_last: true
  adversary:
    init_args: {budget: 3}
