"""From any table to clean columns."""
