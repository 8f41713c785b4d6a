"""The search for noisy outputs, which trusts treed GPs and not single values."""
