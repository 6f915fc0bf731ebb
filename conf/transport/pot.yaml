# The same map by debiased Sinkhorn iterations, for grids of up to 5,000 cells.
method: pot
field: null
blur: null
tolerance: null
iterations: null
