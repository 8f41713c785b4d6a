"""The public ways to start a run, and the checks of their arguments."""
