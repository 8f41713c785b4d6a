"""The cost of a run apart from its evaluations: own time, workers, kills and resuming."""
