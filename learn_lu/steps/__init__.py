"""The five steps, for Python and the command alike: pairs, maps, noise, forecast and verify."""
