"""The ensemble filter, its inflations, and its cycling through past pairs."""
