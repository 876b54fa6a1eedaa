"""Estimands that split a difference into its parts."""
