# @package _global_
# A time series in your own files, with persistence as the forecast unless `model` says otherwise.
defaults:
  - override /model: persistence

name: reanalysis
source: data
ensemble:
  leads: [1, 2, 4, 8]
  starts: 48
