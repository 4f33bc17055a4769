"""The default step estimates a gradient for every example or token. Start at `step.py`."""
