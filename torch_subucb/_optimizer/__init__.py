"""This is the `torch.optim` interface: options, whole steps, descriptions and stored state."""
