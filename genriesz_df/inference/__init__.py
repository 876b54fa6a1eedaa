"""From influence to covariances, tests, the bootstrap and sensitivity bounds."""
