# The nondimensional jets. The step is the coarse grid's; a twin's fine run shortens it.
name: thermal_shallow_water
coriolis: 6.0
kappa: 0.0
pressure: 9.0
relaxation: 0.04
damping: 0.03
step: null
