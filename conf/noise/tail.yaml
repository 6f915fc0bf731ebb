# EOFs and a spectral tail, calibrated through the model.
tail: true
flow_dependent: false
