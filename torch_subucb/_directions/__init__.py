"""Store, draw, shape and apply directions in parameter space."""
