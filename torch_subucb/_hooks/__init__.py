"""Hooks on the model that a closure calls. They survey it, observe it and try other weights."""
