"""The stages of the command: pairs, maps, fit, forecast and verify."""
