# Brenier's map of one positive density; by default the first.
method: monge
field: null
tolerance: null
iterations: null
