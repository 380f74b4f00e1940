"""The exact likelihood and laws of any model, by particles that a Gaussian filter guides."""
