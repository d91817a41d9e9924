# Trains the shipped model of this name: speednet-sdf, deepened and trained on.
base: speednet-sdf
threat: l2:0.5
finetune: speednet-sdf
finetune_blocks: [0, 2, 3, 0]
data: {rand_augment: 8}
model:
  network:
    init_args: {blocks: [0, 2, 3, 0]}
  adversarial: {epochs: 36, learning_rate: 0.022}
