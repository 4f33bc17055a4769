"""Differentiate a closure in forward mode: along parameters, or along a push on a write."""
