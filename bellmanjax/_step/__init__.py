"""One step: the paper's algorithm."""
