"""Trees: their shape, their prior, and the moves between them. On the host."""
