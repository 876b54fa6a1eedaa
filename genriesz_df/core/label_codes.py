"""A number for each label, which does not depend on the labels beside it, and so is the same in every partition."""

from __future__ import annotations

import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .matrices import Array

# Long enough for any 64-bit integer. Longer digits would mostly round to the same few floats.
NUMBER = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,20})?")


def number_codes(values: Array) -> Array:
    plain = np.add(values, 0.0, dtype=float)  # which takes the sign off a zero
    plain[np.isnan(plain)] = np.nan
    return plain.view(np.uint64)


def label_codes(labels: Any) -> Array:
    """7, 7.0 and '7' get one code, since they are read as one label where they meet. Other labels may share one too."""
    if labels.dtype.kind in "fiub":
        return number_codes(np.asarray(labels, dtype=float))
    if labels.dtype.kind in "mM":  # one instant, whatever its unit and its time zone
        return pd.Index(labels).as_unit("us").asi8.view(np.uint64)
    cells = [one.decode(errors="backslashreplace") if isinstance(one, bytes) else one for one in labels.tolist()]
    values = np.array([_number(cell) for cell in cells], dtype=float)
    texts = np.array([str(cell) for cell in cells], dtype=object)
    return np.where(np.isnan(values), pd.util.hash_array(texts, categorize=False), number_codes(values))


def _number(cell: Any) -> float:
    if isinstance(cell, str):
        return float(cell) if NUMBER.fullmatch(cell) else np.nan
    return float(cell) if isinstance(cell, (numbers.Real, np.bool_, Decimal)) else np.nan
