# wandb sweep docs/examples/sweep.yaml, then start the agent that it names.
program: train.py
method: bayes
metric:
  name: val/l2/robust_accuracy # Validation images: never choose on test/ figures.
  goal: maximize
parameters:
  model.adversarial.learning_rate: {distribution: log_uniform_values, min: 0.001, max: 0.1}
  model.adversary.init_args.overshoot: {values: [0.0, 0.1, 0.25, 0.5]}
  model.adversary.init_args.budget: {values: [2, 3, 6]}
command: ["${env}", "${interpreter}", "${program}", --config, cifar10-cpu, "${args}"]
