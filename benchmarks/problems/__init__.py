"""The problems on which optimizers are compared. `suite.load` gives any of them by name."""
