"""Published studies, each from its data to a picture."""
