"""What the model says of data not yet seen."""
