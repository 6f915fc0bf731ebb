# @package _global_
# An ensemble filter on the jets at 32², which observes a truth at 128².
name: assimilation
source: twin
task: assimilation
model:
  step: 0.032
twin:
  size: 128
  interval: 0.192
  pairs: 1200
ensemble:
  baselines: [additive]
