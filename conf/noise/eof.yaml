# A steady drift and EOFs with a tuned amplitude: a and e alone, for use in any model.
tail: false
flow_dependent: false
calibrate: false
