"""`Model` and what it is made of."""
