name: advection_diffusion
velocity: [0.0, 0.0]
diffusivity: 0.0
step: null
