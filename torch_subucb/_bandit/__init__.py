"""The sliding-window linear UCB bandit. It knows directions and slopes, and nothing of models."""
