"""Forward-mode differentiation of a closure: along parameters, or along a push on a write."""
