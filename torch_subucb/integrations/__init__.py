"""Run these optimizers inside other libraries' loops. Each module needs its library."""
