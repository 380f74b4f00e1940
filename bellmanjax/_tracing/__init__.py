"""How Python functions become compiled code: captured values, staging and jit."""
