"""The searches of the paper's section 3, and its quadratic baseline."""
