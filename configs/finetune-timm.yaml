# Makes a timm model robust on the photos in --data.root.
# It is robust, with the usual threat model and adversary for ImageNet (Singh et al., 2023).
# Choose another model with --finetune timm:NAME.
base: robust
threat: linf:4/255
finetune: timm:resnet18.a1_in1k
model:
  adversary:
    class_path: sdf_at.training.APGD
    init_args: {steps: 2}
callbacks:
  autoattack_l2: {samples: 0}
  autoattack_linf: {samples: 1000, epsilons: [4/255], suite: auto}
