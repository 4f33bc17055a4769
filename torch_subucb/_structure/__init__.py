"""One run of the closure gives its `Structure`: layers, outputs, and what cannot train."""
