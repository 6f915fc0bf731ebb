# Every field is carried by two of them, the eastward and the northward velocity.
name: advection
velocity: [u, v]
share: 1.0
smoothing: 0.0
step: null
