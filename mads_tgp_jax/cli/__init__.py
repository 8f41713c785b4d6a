"""The `mads-tgp` command."""

from mads_tgp_jax.cli.main import entry, main

__all__ = ["entry", "main"]
