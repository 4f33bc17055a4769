"""What a call of the closure is for: slopes, an observation, or a trial."""
