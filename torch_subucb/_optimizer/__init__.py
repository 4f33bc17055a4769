"""`SubspaceUCB` and its step rules."""
