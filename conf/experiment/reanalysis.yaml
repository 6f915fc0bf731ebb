# @package _global_
# A time series in your own files, with persistence as the forecast unless `model` says otherwise.
defaults:
  - override /model: persistence

name: reanalysis
source: data
noise:
  network: {steps: 1000, batch: 2, width: 24, blocks: 4, learning_rate: 2.0e-3, climate: true}
  calibration: {steps: 300, members: 2, validation_leads: 4, validation_starts: 12}
ensemble:
  leads: [1, 2, 4, 8]
  starts: 48
