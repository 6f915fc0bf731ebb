# A map and then a remainder, both from a network that reads the flow and the last error.
tail: true
flow_dependent: true
hybrid: true
