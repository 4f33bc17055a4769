"""Directions in parameter space: how they are stored, drawn, shaped and applied."""
