"""The kinds of variable, with their scales, grids, conditions and labels."""
