"""Learning the noise from maps, and calibrating it through the model."""
