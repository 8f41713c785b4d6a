"""The cost of a run apart from its evaluations: overhead, workers, kills and resuming."""
