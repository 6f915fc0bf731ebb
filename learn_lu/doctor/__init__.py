"""`learn-lu doctor`: what this machine will run, and whether that gives the right numbers."""
