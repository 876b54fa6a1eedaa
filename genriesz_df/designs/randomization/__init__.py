"""Randomisation tests: the treatment is redrawn as it was assigned."""
