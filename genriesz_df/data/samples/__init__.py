"""Which rows a fit uses, and in which roles."""
