"""A value that is computed when it is first asked for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar, cast

T = TypeVar("T")


class Deferred(Generic[T]):
    """Give it a `partial` of a module's function, and it pickles whether or not it has been computed."""

    __slots__ = ("_compute", "_value")

    def __init__(self, compute: Callable[[], T] | None, value: T | None = None) -> None:
        self._compute = compute
        self._value = value

    @classmethod
    def of(cls, value: T) -> Deferred[T]:
        return cls(None, value)

    @property
    def value(self) -> T:
        compute = self._compute
        if compute is not None:
            self._value = compute()
            self._compute = None
        return cast(T, self._value)
