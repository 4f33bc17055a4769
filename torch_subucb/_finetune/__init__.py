"""The `torch-subucb` command: configs, data, tasks, runs and reports."""
