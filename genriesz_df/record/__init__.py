"""What a result is, as plain data, and all that is computed from it without a refit."""
