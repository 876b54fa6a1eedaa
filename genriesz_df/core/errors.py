"""The exceptions, the warning, and the helpers that word them."""

from __future__ import annotations

import difflib
import importlib
import os
import sys
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import Any, SupportsInt

LONGEST_QUOTE = 200  # characters, in a message
_PACKAGE_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep


class GRRError(ValueError):
    """Base of every error that this package raises on purpose."""

    cautions: tuple[object, ...] = ()  # warnings of the failed fit, which often hold the cause


class FormulaError(GRRError):
    """The formula cannot be read, or does not mean what it seems to."""


class DataError(GRRError):
    """The data cannot be used as they are."""


class ConvergenceError(GRRError):
    """A fit stopped short of its optimum, so there is no estimate."""


class OverlapError(GRRError):
    """No weights can balance the terms.

    `terms` names the terms at fault, and `rows` holds the index labels of the rows that have no
    counterpart, or None where they cannot be told.
    """

    def __init__(self, message: str, terms: Sequence[str] = (), rows: Any = None) -> None:
        super().__init__(message)
        self.terms = list(terms)
        self.rows = rows


class MissingExtraError(GRRError, ImportError):
    """An optional dependency is not installed."""


class AbsentError(GRRError, AttributeError):
    """A member that this result does not have, such as the first stage of an ATE."""


class GRRWarning(UserWarning):
    """There is a result, and something about it that the user should know."""


def user_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this package, and its `stacklevel` as seen from the caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    return frame, level


def shown(value: Any) -> str:
    """A value as the user would type it, without numpy's wrapper."""
    return briefly(repr(value.item() if hasattr(value, "item") and getattr(value, "ndim", 1) == 0 else value))


def briefly(quoted: object) -> str:
    """The start of a value, or of another library's error."""
    text = str(quoted)
    return text if len(text) <= LONGEST_QUOTE else f"{text[:LONGEST_QUOTE]}..."


def listed(values: Iterable[Any], most: int = 5, quote: bool = True, separator: str = ", ") -> str:
    """The first few values, and a count of the rest."""
    items = list(values)
    text = separator.join(shown(item) if quote else str(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Any, choices: Iterable[Any]) -> str:
    """A sentence with the choice nearest to `name`, or nothing if none is near."""
    folded = {str(choice).strip().lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).strip().lower(), folded, n=1, cutoff=0.55)
    return f" Did you mean {shown(folded[nearest[0]])}?" if nearest else ""


def choose(keyword: str, value: Any, choices: Iterable[str]) -> str:
    """The choice that `value` names, in any letter case."""
    choices = list(choices)
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise GRRError(
        f"{keyword}={value!r} is not known.{suggestion(value, choices)} Use one of {listed(choices, most=12)}."
    )


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the extra genriesz_df[{extra}]. "
            f'From a checkout: pip install ".[{extra}]"'
        ) from error
