"""Studies that take too long for the tests. Each has its own make target."""
