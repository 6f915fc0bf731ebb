"""Our own files and their format versions."""
