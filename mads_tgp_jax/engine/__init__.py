"""The ask/tell core, the loop around it, and what a run leaves behind."""
