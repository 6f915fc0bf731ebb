"""The hot loops, each with a plain torch version and a fast path tested against it."""
