# @package _global_
# A time series in your own files, with persistence as the forecast unless `model` says otherwise.
defaults:
  - override /model: persistence

name: reanalysis
source: data
noise:
  network:
    blocks: 4
    climate: true
    refit: 0.7
    learning_rate: 3.0e-3
    weight_decay: 0.5
    robust: true
    average: true
  calibration: {members: 2, validation_leads: 4}
ensemble:
  leads: [1, 2, 4, 8]
  starts: 48
