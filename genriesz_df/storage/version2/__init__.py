"""Formats 2 and 3. `schema.py` has the one table of their fields."""

from .documents import check_records, read, write

__all__ = ["check_records", "read", "write"]
