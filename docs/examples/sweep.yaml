# Each trial is a branch of one clean checkpoint, which this run trains and uploads:
#   python train.py --config paper-small --model.adversarial.epochs 0 --wandb.log_checkpoints '[clean]'
# Put the address that it prints below. Then: wandb sweep docs/examples/sweep.yaml
program: train.py
method: bayes
metric:
  name: best/confirmed_accuracy # Validation images: never choose on test/ figures.
  goal: maximize
parameters:
  model.adversarial.learning_rate: {distribution: log_uniform_values, min: 0.001, max: 0.1}
  model.adversary.init_args.overshoot: {values: [0.0, 0.4, 0.8]}
  model.adversary.init_args.budget: {values: [2, 3, 6]}
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - --resume=wandb://ENTITY/PROJECT/clean-RUN_ID:v0 # Or a path, such as checkpoints/clean/clean.ckpt.
  - --model.adversarial.epochs=20
  - --trainer.limit_test_batches=0
  - ${args}
