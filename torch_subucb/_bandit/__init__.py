"""This is the sliding-window linear UCB bandit. It knows directions and slopes, and no models."""
