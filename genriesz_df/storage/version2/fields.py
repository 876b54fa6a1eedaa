"""The kinds of field that the schema is made of. Each knows how it is written, read, checked and freed of rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter, is_
from typing import Any

import numpy as np

from ...core.blocks import Blocks, Deferred
from ..values import ValueReader, ValueWriter
from .arrays import ArrayReader, ArrayWriter, Json, read_number, write_number

# The lengths that shapes name, such as 'rows' or 'sides'. Under 'seen' is the set of what has been checked already.
Sizes = dict[str, Any]
REQUIRED = object()


@dataclass
class Writing:
    """`scores` is the file's list of them, and `places` finds each in it. By-row pieces come in `sides` runs."""

    arrays: ArrayWriter
    values: ValueWriter
    scores: list[Json] = field(default_factory=list)
    places: dict[Any, int] = field(default_factory=dict)
    sides: int = 1


@dataclass
class Reading:
    arrays: ArrayReader
    values: ValueReader
    scores: dict[int, Any] = field(default_factory=dict)


def _same(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Kind:
    """`write` takes a value's pieces, one from each block of rows, so that no array is ever joined in memory."""

    write: Callable[[Sequence[Any], Writing], Any]
    read: Callable[[Any, Reading], Any]
    is_sound: Callable[[Any, Sizes], bool] = lambda value, sizes: True
    without_rows: Callable[[Any], Any] = _same


def plain(read: Callable[[Any], Any], write: Callable[[Any], Any] = _same) -> Kind:
    """What JSON can hold."""
    return Kind(lambda pieces, _: write(pieces[0]), lambda stored, _: read(stored))


def number(null: float) -> Kind:
    return plain(partial(read_number, null=null), write_number)


def checked(kind: Kind, is_sound: Callable[[Any, Sizes], bool]) -> Kind:
    return replace(kind, is_sound=lambda value, sizes: kind.is_sound(value, sizes) and is_sound(value, sizes))


TEXT = checked(plain(_same), lambda value, _: isinstance(value, str))
TEXTS = checked(plain(tuple), lambda values, _: all(isinstance(value, str) for value in values))
COUNT = plain(int)
COUNTS = checked(plain(dict), lambda counts, _: all(isinstance(one, (int, np.integer)) for one in counts.values()))
REAL = plain(float, float)
FLAG = plain(bool)
VALUE = Kind(lambda pieces, file: file.values.write(pieces[0]), lambda stored, file: file.values.read(stored))


def has_shape(dimensions: Sequence[str | int], values: Any, sizes: Sizes) -> bool:
    """With no dimensions, any will do. A number stands for the same value on every row."""
    if isinstance(values, float):
        return True
    shape = tuple([sizes.get(one, one) for one in dimensions])  # type: ignore[arg-type]
    return values.dtype.kind in "biuf" and (not shape or values.shape == shape)


def array(*dimensions: str | int) -> Kind:
    return Kind(
        lambda pieces, file: file.arrays.add(pieces[0]),
        lambda stored, file: file.arrays.by_row(stored),
        partial(has_shape, dimensions),
    )


def by_row(*columns: str, recurs_by_side: bool = False) -> Kind:
    """Dense or sparse. One side's rows of an array that `recurs_by_side` are in the file again, and lie there once."""
    return Kind(
        lambda pieces, file: file.arrays.matrix(pieces, file.sides if recurs_by_side else 1),
        lambda stored, file: file.arrays.matrix(stored) if isinstance(stored, dict) else file.arrays.by_row(stored),
        partial(has_shape, ("rows", *columns)),
    )


def places(kind: Kind, among: str) -> Kind:
    """Whole numbers from zero, below the size `among`."""

    def lie_within(values: Any, sizes: Sizes) -> bool:
        key = (id(values), sizes[among])
        if key in sizes["seen"]:  # estimators and cells share most of their arrays
            return True
        sizes["seen"].add(key)
        is_whole = values.ndim == 1 and values.dtype.kind in "iu"
        return bool(is_whole and (not len(values) or (values.min() >= 0 and values.max() < sizes[among])))

    return checked(kind, lie_within)


def optional(kind: Kind) -> Kind:
    return Kind(
        lambda pieces, file: None if pieces[0] is None else kind.write(pieces, file),
        lambda stored, file: None if stored is None else kind.read(stored, file),
        lambda value, sizes: value is None or kind.is_sound(value, sizes),
        lambda value: None if value is None else kind.without_rows(value),
    )


def of_rows(kind: Kind, blank: Callable[[], Any] = lambda: None) -> Kind:
    """What tells of single rows, and so is `blank` in a file without them."""
    return replace(optional(kind), without_rows=lambda _: blank())


def many(kind: Kind) -> Kind:
    def without_rows(values: Sequence[Any]) -> Sequence[Any]:
        changed = tuple(map(kind.without_rows, values))
        return values if all(map(is_, changed, values)) else changed

    return Kind(
        lambda pieces, file: [kind.write(own, file) for own in zip(*pieces, strict=True)],
        lambda stored, file: tuple([kind.read(own, file) for own in stored]),
        lambda values, sizes: all(kind.is_sound(value, sizes) for value in values),
        without_rows,
    )


def by_name(kind: Kind) -> Kind:
    return Kind(
        lambda pieces, file: {name: kind.write([value], file) for name, value in pieces[0].items()},
        lambda stored, file: {name: kind.read(own, file) for name, own in stored.items()},
        lambda values, sizes: all(kind.is_sound(value, sizes) for value in values.values()),
    )


def seen_as(kind: Kind, to_stored: Callable[[Any], Any], to_value: Callable[[Any], Any]) -> Kind:
    """A value that has another form in the file."""
    return Kind(
        lambda pieces, file: kind.write([to_stored(piece) for piece in pieces], file),
        lambda stored, file: to_value(kind.read(stored, file)),
        lambda value, sizes: kind.is_sound(to_stored(value), sizes),
    )


def deferred(kind: Kind) -> Kind:
    return seen_as(kind, attrgetter("value"), Deferred.of)


def blocks(kind: Kind) -> Kind:
    """Written as one block, and as null if there is none."""
    return Kind(
        lambda pieces, file: kind.write(own, file) if (own := pieces[0].collect()) else None,
        lambda stored, file: Blocks([] if stored is None else [kind.read(stored, file)]),
        lambda value, sizes: all(kind.is_sound(block, sizes) for block in value.collect()),
    )


@dataclass(frozen=True)
class Field:
    """The `key` holds the `attribute`, which by default has the same name. Under no key, its keys are its owner's.

    Earlier files may lack a key, and are then read as if it held `absent`.
    """

    key: str
    kind: Kind
    attribute: str = ""
    absent: Any = REQUIRED


def table(
    make: Callable[..., Any],
    *fields: Field,
    sizes: Callable[[Any], Sizes] = lambda value: {},
    holds: Callable[[Any, Sizes], bool] = lambda value, sizes: True,
    rebuild: Callable[..., Any] = replace,
) -> Kind:
    """An object. It adds `sizes` for its fields' shapes, and `holds` is what must be true across them."""
    entries = [(one.key, one.kind, one.attribute or one.key, one.absent) for one in fields]

    def write(pieces: Sequence[Any], file: Writing) -> Json:
        stored: Json = {}
        for key, kind, attribute, _ in entries:
            own = kind.write([getattr(piece, attribute) for piece in pieces], file)
            stored |= {key: own} if key else own
        return stored

    def read(stored: Json, file: Reading) -> Any:
        found = {}
        for key, kind, attribute, absent in entries:
            own = stored if not key else stored[key] if absent is REQUIRED else stored.get(key, absent)
            found[attribute] = kind.read(own, file)
        return make(**found)

    def is_sound(value: Any, known: Sizes) -> bool:
        known = known | sizes(value)
        for key, kind, attribute, _ in entries:
            if not kind.is_sound(getattr(value, attribute), known):
                raise ValueError(f"the rest of it does not agree with its {key or attribute}")
        return holds(value, known)

    def without_rows(value: Any) -> Any:
        old = [(attribute, kind, getattr(value, attribute)) for _, kind, attribute, _ in entries]
        changes = {attribute: new for attribute, kind, own in old if (new := kind.without_rows(own)) is not own}
        return rebuild(value, **changes) if changes else value

    return Kind(write, read, is_sound, without_rows)
