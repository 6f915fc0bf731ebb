"""CF files to tensors and back, and our own file formats."""
