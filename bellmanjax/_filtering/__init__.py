"""The step run over time."""
