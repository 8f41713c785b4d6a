"""Goals made of outputs: fits to data, worst cases and known objectives."""
