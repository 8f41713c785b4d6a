"""Optimizers side by side: `compare_optimizers`, and the parts that `benchmarks/` shares."""
