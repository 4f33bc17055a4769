"""Models as they are served: a quantised linear layer, and adapters for any such layer."""
