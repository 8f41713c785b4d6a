"""Tables of experiments and the journal: reading them, and adding to them."""
