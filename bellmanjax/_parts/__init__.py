"""The parts a model is written from."""
