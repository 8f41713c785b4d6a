"""The wide search: treed GPs of a region around the incumbent, at every scale in turn."""
