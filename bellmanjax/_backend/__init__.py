"""What is here for the sake of one backend or one release of JAX."""
