"""The objects that users hold: thin, over a record."""
