"""Put hooks on the model that a closure calls, to survey it, observe it and try other weights."""
