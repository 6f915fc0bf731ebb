# All fields at once, each by its own type. A null smoothness is chosen from the data.
method: tensor
smoothness: null
tolerance: null
iterations: null
