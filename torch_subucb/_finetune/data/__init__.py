"""Turn files and hub data sets into rows."""
