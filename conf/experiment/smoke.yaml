# @package _global_
# Every stage on a tiny grid, to check an installation. Its scores mean little.
name: smoke
source: twin
twin:
  size: 32
  coarsen: 2
  spin_up: 4.0
  stir: 0.1
  interval: 0.192
  pairs: 60
noise:
  max_modes: 8
  network: {width: 8, steps: 20, batch: 4}
  calibration: {steps: 5, starts: 1, leads: 2, validation_leads: 2, validation_starts: 3}
ensemble:
  members: 6
  leads: [1, 2, 4]
  starts: 6
