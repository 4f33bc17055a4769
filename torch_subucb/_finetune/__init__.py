"""This is the `torch-subucb` command: its configs, data, tasks, runs and reports."""
