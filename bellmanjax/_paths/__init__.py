"""The whole path at once."""
