from mads_tgp_jax.cli import entry

entry()
