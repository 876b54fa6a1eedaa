"""Single values that JSON has no form for: what an index label, a name or an arm can be."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

Fields = dict[str, Any]

# pandas 2.2 renamed these, and pandas 3 knows only the new names.
_OLD_PERIOD_UNITS = {"Y": "A", "h": "H", "min": "T", "s": "S", "ms": "L", "us": "U", "ns": "N"}
_ZONE_NAME = re.compile(r"[\w+-]+(/[\w+-]+)*")


class NotPlain(Exception):
    """A value that the format has no tag for. The argument says what it is."""


def take_apart(value: Any) -> tuple[str, Fields] | None:
    """The tag and fields of a single value, or None if it is not one."""
    if value is pd.NA or value is pd.NaT:
        return "na" if value is pd.NA else "nat", {}
    if isinstance(value, np.generic) and value.dtype.kind in "biufmM" and value.dtype.itemsize <= 8:
        number = value.astype(np.int64) if value.dtype.kind in "mM" else value
        return "numpy_scalar", {"dtype": value.dtype.name, "value": number.item()}
    if isinstance(value, float):
        return "float", {"text": repr(value)}
    if isinstance(value, pd.Timestamp):
        return "timestamp", {"utc": value.to_datetime64(), "zone": zone_name(value.tzinfo)}
    if isinstance(value, dt.datetime):
        return "datetime", {"text": value.isoformat(), "zone": zone_name(value.tzinfo)}
    if isinstance(value, (dt.date, dt.time)):
        return "date" if isinstance(value, dt.date) else "time", {"text": value.isoformat()}
    if isinstance(value, pd.Timedelta):
        return "pandas_timedelta", {"value": value.to_timedelta64()}
    if isinstance(value, dt.timedelta):
        return "timedelta", {"microseconds": value // dt.timedelta(microseconds=1)}
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "unit": value.freqstr}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, (Decimal, UUID)):
        return "decimal" if isinstance(value, Decimal) else "uuid", {"text": str(value)}
    if isinstance(value, bytes):
        return "bytes", {"text": value.hex()}
    if isinstance(value, range):
        return "range", {"start": value.start, "stop": value.stop, "step": value.step}
    return None


def zone_name(zone: dt.tzinfo | None) -> str | float | None:
    """A time zone's name, or its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    if hasattr(zone, "_filename"):  # dateutil's, which pandas holds unequal to the same zone of another library
        name = "dateutil/" + str(zone._filename).rpartition("zoneinfo/")[2]
    if name is not None and _ZONE_NAME.fullmatch(name):
        return str(name)
    offset = zone.utcoffset(None)
    if offset is None:
        raise NotPlain(f"the time zone {zone!r}, which has no name")
    return offset.total_seconds()


def zone_of(name: str | float) -> Any:
    if not isinstance(name, str):
        return dt.timezone(dt.timedelta(seconds=name))
    if not _ZONE_NAME.fullmatch(name):
        raise ValueError(f"{name!r} is not the name of a time zone")
    return pd.DatetimeTZDtype(tz=name).tz


def period_dtype(unit: str) -> Any:
    """The same periods, whichever pandas named their unit."""
    count, base, anchor = re.split(r"([A-Za-z]+)", unit, maxsplit=1)
    base = {old: new for new, old in _OLD_PERIOD_UNITS.items()}.get(base, base)
    if tuple(map(int, pd.__version__.split(".")[:2])) < (2, 2):
        base = _OLD_PERIOD_UNITS.get(base, base)
    return pd.PeriodDtype(count + base + anchor)


def _timestamp(utc: np.datetime64, zone: str | float | None) -> pd.Timestamp:
    return pd.Timestamp(utc) if zone is None else pd.Timestamp(utc).tz_localize("UTC").tz_convert(zone_of(zone))


def _datetime(text: str, zone: str | float | None) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    return moment if zone is None else moment.astimezone(zone_of(zone))


BUILDERS: dict[str, Callable[..., Any]] = {
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "numpy_scalar": lambda dtype, value: np.array(value).astype(dtype)[()],
    "float": lambda text: float(text),
    "timestamp": _timestamp,
    "datetime": _datetime,
    "date": lambda text: dt.date.fromisoformat(text),
    "time": lambda text: dt.time.fromisoformat(text),
    "pandas_timedelta": lambda value: pd.Timedelta(value),
    "timedelta": lambda microseconds: dt.timedelta(microseconds=microseconds),
    "period": lambda ordinal, unit: pd.Period(ordinal=ordinal, freq=period_dtype(unit).freq),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "decimal": lambda text: Decimal(text),
    "uuid": lambda text: UUID(text),
    "bytes": lambda text: bytes.fromhex(text),
    "range": lambda start, stop, step: range(start, stop, step),
}
