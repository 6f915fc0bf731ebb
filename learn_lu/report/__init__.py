"""Figures, the HTML page and what the terminal shows."""
