# @package _global_
# Forecast from the states in data.path with the noise in noise.path. Nothing is learnt or scored.
defaults:
  - override /model: persistence

name: apply
source: data
noise:
  path: noise.nc
ensemble:
  leads: [1, 2, 4, 8]
  starts: null
