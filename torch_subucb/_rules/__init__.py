"""Each step rule finds a step and updates its own state, and changes no parameter."""
