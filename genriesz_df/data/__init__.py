"""From a table and a formula to the rows of a fit."""
