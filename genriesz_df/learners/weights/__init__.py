"""Learners of the Riesz representer."""
