# @package _global_
# Two vortices merge under a warm patch, in SI units: 128² forecast at 32², for 25 days.
name: double_vortex
source: twin
model:
  coriolis: 6.147e-5
  pressure: 7354.62
  relaxation: 0.0
  damping: 0.5
twin:
  initial: double_vortex
  length: 5.0e+6
  size: 128
  spin_up: 0.0
  interval: 3600.0
  pairs: 600
ensemble:
  leads: [1, 2, 4, 10]
