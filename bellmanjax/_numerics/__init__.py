"""Linear algebra, Gaussian calculus and the mode solver. Nothing here knows about models."""
