"""Records in files: a zip of JSON and arrays, with a version and without pickle. docs/format.md has the schema."""

from .files import read_records, write_records

__all__ = ["read_records", "write_records"]
