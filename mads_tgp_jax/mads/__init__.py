"""Mesh adaptive direct search (section 2.1 of the paper). It uses no surrogate and no JAX."""
