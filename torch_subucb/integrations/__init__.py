"""Forward-only training inside other libraries' loops. Each module needs its library."""
