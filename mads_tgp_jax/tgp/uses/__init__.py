"""Questions put to a posterior: how well it predicts, what matters, and where to look next."""
