"""Mesh adaptive direct search (section 2.1 of the paper). Knows no model and no JAX."""
