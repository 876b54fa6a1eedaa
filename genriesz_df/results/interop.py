"""What other packages' regression tables look for in a result."""

from __future__ import annotations

import os
from types import SimpleNamespace
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper


class TablePackages(ResultsWrapper):
    """stargazer takes only subclasses of statsmodels' wrapper. There is nothing to wrap, so its hooks are undone."""

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    _STATE: tuple[str, ...]
    _record: Any
    _inference: Any

    @property
    def model(self) -> SimpleNamespace:
        """The names of the outcome and of the effects, where statsmodels keeps them."""
        description = self._record.description
        return SimpleNamespace(
            endog_names=description.outcome, exog_names=list(self._inference.names), formula=description.formula
        )

    @classmethod
    def load(cls, fname: str | os.PathLike[str]) -> Any:
        """Open a file that `save` wrote, as `grr.load` does. Unlike statsmodels' method, it never unpickles."""
        from .storage import load

        return load(fname)

    def __getstate__(self) -> dict[str, Any]:
        """Without the caches, and not the live dictionary that the wrapper hands out."""
        return {name: getattr(self, name) for name in self._STATE}

    def __copy__(self) -> Any:
        """A copy keeps what a pickle cannot: the call's functions, and a Dask frame's blocks."""
        return type(self)(*self.__getstate__().values())
