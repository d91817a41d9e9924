# Wang et al.'s (2023) TRADES, on the images in --data.extra.
# It trains a SiLU WRN-28-10 on generated images, adversarial from the first step, in l2.
base: trades
threat: l2:0.5
ema: 0.995
mixed_precision: true
data: {batch_size: 512, extra_share: 0.7}
model:
  network:
    init_args: {activation: silu, dropout: 0.0}
  clean: {epochs: 0}
  adversarial: {epochs: 400, learning_rate: 0.2, schedule: cosine, warmup: 0.025}
  adversary:
    init_args: {step_size: 25.6/255}  # 2ε / steps
  objective:
    init_args: {beta: 5.0}
  nesterov: true
  decay_norm_layers: false
  label_smoothing: 0.1
