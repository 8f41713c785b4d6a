"""The greedy search that finds each chain a good tree to start from."""
