"""Regression discontinuity: local polynomials, their bandwidths, and the checks of the design."""
