"""Run a closure that has a known `Structure`: its loss, its tangents and its trial values."""
