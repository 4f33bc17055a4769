"""Slopes and trial losses from an opaque closure, without writing to the parameters."""
