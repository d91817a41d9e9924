# Trains the shipped model of this name: what `robust` chooses to fine-tune for two threat models.
base: robust
choose_from_data: false
threat: linf:8/255,l1:12
finetune: speednet-sdf
# That model has seen all but the last 1,000 training images.
data: {batch_size: 256, crop_padding: 1, validation: 1000}
model:
  network:
    init_args: {widths: [32, 96, 192, 384], mirror: true}
  mean: [0.491, 0.482, 0.447]
  std: [0.247, 0.243, 0.262]
  optimizer:
    init_args: {rescale: false}
  adversarial: {epochs: 4, learning_rate: 0.02}
  adversary:
    class_path: sdf_at.training.NoisyFGSM
callbacks:
  autoattack_l2: {samples: 0}
  autoattack_linf: {samples: 1000, epsilons: [8/255], suite: auto}
  autoattack_l1: {samples: 1000, epsilons: [12], suite: auto}
