# speedrun in l-infinity, on N-FGSM.
# There, that trains a more robust model than one pass of SDF does.
base: speedrun
threat: linf:8/255
model:
  adversary:
    class_path: sdf_at.training.NoisyFGSM
callbacks:
  # One step can be outwitted within an epoch, so the guard looks after each.
  minimum_norm: {every_n_epochs: 1}
  autoattack_l2: {samples: 0}
  autoattack_linf: {epsilons: [8/255], suite: auto, samples: 1000}
