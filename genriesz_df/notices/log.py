"""The notices of one call, or of one of its parts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

from .base import Notice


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
