"""Ratios of two samples' densities."""
