# @package _global_
# Unstable jets at 128², forecast at 32².
name: twin
source: twin
model:
  step: 0.032
twin:
  size: 128
  interval: 0.192
  pairs: 600
ensemble:
  baselines: [additive, sppt, additive_network]
  leads: [1, 2, 4, 10]
