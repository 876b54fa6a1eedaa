"""The public functions, a few lines each."""
