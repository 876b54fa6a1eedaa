"""What a column of text really holds: categories, or numbers and dates that a reader left as text."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from ..core.errors import DataError, counted
from ..core.matrices import Array

MISSING_MARK = r"(?:\.[a-z]?)?"
MISSING_WORD = r"(?i)nan|<na>|nat|#?n/a|null|#[a-z/0]+[!?]"
CODE = r"0[0-9]+"
MANY_NUMBERS = 10

_DIGITS = "[.,]?[0-9][0-9,.'\\s\u2019]*(?:[eE][-+]?[0-9]+)?"
_SIGNS = "[-+\u2212\u2013(='\"\\s$\u00a2-\u00a5\u20a0-\u20bf\ufffd]*"
_CURRENCY = "USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|SEK|NOK|DKK|BRL|MXN|ZAR|kr\\.?|Rs\\.?|[A-Z]{1,2}\\$"
_FORMATTED = f"{_SIGNS}(?:{_CURRENCY})?{_SIGNS}{_DIGITS}(?:{_CURRENCY}|[-%*)'\"\\s$\u00a2-\u00a5\u20a0-\u20bf\ufffd])*"
_WITH_UNIT = f"{_SIGNS}({_DIGITS})([^\\W\\d_\u00b0][^0-9]{{0,11}}|\u00b0.?)"
_BOUND = f"[<>\u2264\u2265~]=?{_SIGNS}{_DIGITS}"
_TOP_CODE = r"[0-9]+ ?(?:\+|or more|and (?:over|above|up))"
_RANGE = r"\D{0,2}([0-9][0-9,.]*)\D{0,2}?\s*(?:-|–|to)\s*\D?([0-9][0-9,.]*)\D*"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"(?i)(?:[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.](?:[0-9]{2}|[0-9]{4})"
    rf"|[0-9]{{1,2}}[-. ]*{_MONTH}[-., ]*[0-9]{{2,4}}|{_MONTH}\.? [0-9]{{1,2}},? [0-9]{{4}}"
    r"|[0-9]{1,2}:[0-9]{2}:[0-9]{2})(?:[ T].*)?"
)
_LONGEST_NUMBER = 60
_ASCII = str.maketrans("−－．０１２３４５６７８９", "--.0123456789")


def matches(text: Array, pattern: str) -> Array:
    """Which of the distinct labels match as a whole."""
    test = re.compile(pattern).fullmatch
    return np.fromiter((len(label) <= _LONGEST_NUMBER and bool(test(label)) for label in text), bool, len(text))


def parse_numbers(text: Array) -> Array:
    """Each label's number, or NaN."""
    try:
        if not any("_" in label for label in text):  # Python reads 1_2 as 12
            return text.astype(float)
    except ValueError:
        pass
    numbers = np.full(len(text), np.nan)
    text = np.array([label if label.isascii() else label.translate(_ASCII) for label in text], dtype=object)
    plain = matches(text, r"(?i)[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf|infinity)")
    numbers[plain] = text[plain].astype(float)
    return numbers


def check_is_categories(text: Array, numbers: Array, rows: Array, name: str) -> None:
    """Refuse labels that are numbers or dates for the most part. `rows` counts each label's rows."""
    if (dates := matches(text, _DATE)).mean() >= 0.5:
        raise DataError(
            f"Column {name!r} holds dates as text, such as {text[dates][0]!r}. Convert it with pd.to_datetime and "
            f"use a number such as I({name}.dt.year), or write C({name}) for one dummy a date."
        )
    plain = ~np.isnan(numbers)
    if _are_bands(text, numbers):
        return
    written = (matches(text, _FORMATTED) | _with_units(text, plain)) & ~plain
    if plain.any() or written.any():
        written |= matches(text, _BOUND)
    numeric = plain | written
    if numeric.sum() < MANY_NUMBERS and max(numeric.mean(), rows[numeric].sum() / rows.sum()) < 0.5:
        return
    example = text[written if written.any() else ~plain][0]
    raise DataError(
        f"Column {name!r} looks like numbers, but has other text on {counted(rows[~plain].sum(), 'row')}, such as "
        f"{example!r}. {_remedy(text[written], example, name)}. If these are categories, write C({name})."
    )


def _are_bands(text: Array, numbers: Array) -> bool:
    """Labels such as 0, 1, 2-4, 5+: a few whole numbers at most, none of which lies in a band."""
    plain = numbers[~np.isnan(numbers)]
    if len(plain) >= MANY_NUMBERS or np.any(plain != np.floor(plain)):
        return False
    ranges = text[matches(text, _RANGE)]
    if not len(ranges):
        return bool(matches(text[np.isnan(numbers)], _TOP_CODE).all())
    ends = parse_numbers(np.array([end.replace(",", "") for label in ranges for end in _groups(_RANGE, label)], object))
    inside = (plain[:, None] >= ends[::2]) & (plain[:, None] <= ends[1::2])
    return not inside.any() and matches(text, _FORMATTED).sum() < MANY_NUMBERS


def _groups(pattern: str, label: str) -> tuple[str, ...]:
    found = re.fullmatch(pattern, label)
    return found.groups() if found else ()


def _with_units(text: Array, plain: Array) -> Array:
    """Measurements such as '72 kg' or '1.5M', told from codes such as '4B' and '1st' by their number and form."""
    found = matches(text, _WITH_UNIT) & ~plain
    parts = [_groups(_WITH_UNIT, label) for label in text[found]]
    if len(parts) < MANY_NUMBERS:
        return np.zeros(len(text), dtype=bool)
    unit, uses = Counter(unit for _, unit in parts).most_common(1)[0]
    one_unit = uses >= 0.8 * len(parts) and unit != "th"
    with_decimals = sum(bool(re.search(r"[.,][0-9]", number)) for number, _ in parts)
    return found & (one_unit or with_decimals >= 0.5 * len(parts))


def _remedy(written: Array, example: str, name: str) -> str:
    if example.lower() == name.strip().lower():
        return "The header is repeated among the rows: drop those rows"
    if not len(written):
        return f"If it means missing, use read_csv(..., na_values=[{example!r}])"
    if matches(written, r"[-+]?[0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]*)?").all():
        return "Use read_csv(..., thousands=','), or decimal=',' if the comma is the decimal mark"
    if matches(written, r"[-+]?[0-9.]*,[0-9]*(?:[eE][-+]?[0-9]+)?").any():
        return "Use read_csv(..., decimal=','), with thousands='.' if points group the digits"
    return "Remove the other characters with .str.replace() and convert with pd.to_numeric"
