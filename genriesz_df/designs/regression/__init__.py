"""The conventional regressions: least squares, and instrumental variables."""
