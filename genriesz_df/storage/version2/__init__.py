"""Formats 2 and 3. Each file here has the writer of one part of the schema, and its reader beside it."""

from .documents import read, write

__all__ = ["read", "write"]
