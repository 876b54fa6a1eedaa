"""Learners of the outcome regression."""
