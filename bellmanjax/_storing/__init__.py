"""Fits and states in files. `docs/storing.md` gives the format."""
