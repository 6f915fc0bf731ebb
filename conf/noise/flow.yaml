# A network makes the drift and the amplitude depend on the flow.
tail: true
flow_dependent: true
