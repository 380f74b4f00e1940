"""Studies that are too long or too noisy for the tests. Run each with `python -m`."""
