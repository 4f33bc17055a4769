"""Turn rows into tokens, losses and predictions."""
