"""Estimands that run along an axis: the dose, or the quantile."""
