"""From a formula and a frame to arrays. Nothing else reads the user's data."""
