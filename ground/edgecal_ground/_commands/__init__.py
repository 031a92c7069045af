"""Ground commands. Heavy imports wait until `run`, so that `--help` works on any install."""
