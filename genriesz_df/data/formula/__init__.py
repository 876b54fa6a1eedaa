"""From the text of a formula to its terms, and from terms to a frozen matrix."""
