# @package _global_
# The reference twin: 256² forecast at 64².
name: twin_full
source: twin
model:
  step: 0.016
twin:
  size: 256
  interval: 0.096
  pairs: 1300
noise:
  calibration: {leads: 6, validation_leads: 20, validation_starts: 8}
ensemble:
  baselines: [additive, sppt, additive_network, mass_fixed_network]
  leads: [1, 4, 10, 25]
