"""Our optimizer and its peers, each at its defaults. `run.run` runs one on a problem."""
