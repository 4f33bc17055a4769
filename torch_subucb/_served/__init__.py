"""Train models as they are served: quantise a linear layer, and adapt any such layer."""
