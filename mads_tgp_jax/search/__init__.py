"""Searches and orderings (section 3 of the paper): where MADS and the models meet."""
