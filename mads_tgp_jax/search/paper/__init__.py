"""The paper's methods: the TGP search of section 3, and the baselines that it is compared with."""
