"""A warning or a note as plain data, and the catalogue that gives each kind its words."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, ParamSpec

from .errors import GRRWarning, user_frame

P = ParamSpec("P")
Names = str | tuple[str, ...]


@dataclass(frozen=True)
class Notice:
    """Something to tell the user. `code` names its kind, and the `facts` are numbers, text and tuples."""

    code: str
    facts: tuple[tuple[str, Any], ...] = ()

    def __getitem__(self, name: str) -> Any:
        return dict(self.facts)[name]

    def __str__(self) -> str:
        return self.kind.wording(**dict(self.facts))

    @property
    def kind(self) -> Kind[...]:
        return CATALOGUE[self.code]

    @property
    def is_warning(self) -> bool:
        is_warning = self.kind.is_warning
        return bool(self["notice"].is_warning if is_warning is None else is_warning)

    @property
    def topic(self) -> Hashable:
        """Its kind, and what it is about, such as a column. Groups and cells tell of each topic once."""
        paths = (name.partition(".") for name in self.kind.about)
        return self.code, *(getattr(self[name], part) if part else self[name] for name, _, part in paths)

    def is_a(self, *kinds: Kind[...]) -> bool:
        return self.kind in kinds

    def with_facts(self, **changes: Any) -> Notice:
        return Notice(self.code, tuple((dict(self.facts) | changes).items()))


class Kind(Generic[P]):
    """Makes notices from the arguments of its `wording`. The facts named in `examples` quote the data."""

    def __init__(self, wording: Callable[P, str], is_warning: bool | None, about: Names, examples: Names) -> None:
        self.code = wording.__name__
        self.wording = wording
        self.is_warning = is_warning
        self.about, self.examples = ((names,) if isinstance(names, str) else names for names in (about, examples))
        assert self.code not in CATALOGUE, self.code
        CATALOGUE[self.code] = self

    @cached_property
    def _signature(self) -> inspect.Signature:
        return inspect.signature(self.wording)

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> Notice:
        facts = self._signature.bind(*arguments, **keywords)
        facts.apply_defaults()
        return Notice(self.code, tuple(facts.arguments.items()))


CATALOGUE: dict[str, Kind[...]] = {}


def warning(about: Names = (), examples: Names = ()) -> Callable[[Callable[P, str]], Kind[P]]:
    """A reason to doubt the estimate. It is issued as a `GRRWarning`, and the summary repeats it."""
    return lambda wording: Kind(wording, True, about, examples)


def note(about: Names = (), examples: Names = ()) -> Callable[[Callable[P, str]], Kind[P]]:
    """A fact about the fit, which only the summary shows."""
    return lambda wording: Kind(wording, False, about, examples)


def wrapper(about: Names = ()) -> Callable[[Callable[P, str]], Kind[P]]:
    """Says where its fact `notice` applies, and is a warning if that is."""
    return lambda wording: Kind(wording, None, about, ())


def issue(notice: Notice) -> None:
    """Raise a `GRRWarning` that points at the user's line."""
    warnings.warn(str(notice), GRRWarning, stacklevel=user_frame()[1])


@dataclass
class Log:
    """Each notice once, in the order in which they came."""

    notices: list[Notice] = field(default_factory=list)

    def tell(self, notice: Notice) -> None:
        if notice not in self.notices:
            self.notices.append(notice)

    def extend(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self.tell(notice)

    @property
    def cautions(self) -> list[Notice]:
        return [notice for notice in self.notices if notice.is_warning]
