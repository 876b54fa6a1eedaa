"""Regression and balance tables, in every format that a paper needs."""

from .balance import balance_table
from .regression import table

__all__ = ["balance_table", "table"]
