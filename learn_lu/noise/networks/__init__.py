"""The networks that make a noise depend on the flow."""
