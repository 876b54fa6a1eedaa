"""Compositions of fits: contrasts of arms, groups, LATE, difference in differences."""
