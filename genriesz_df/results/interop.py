"""What other packages' regression tables look for in a result."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper


class TablePackages(ResultsWrapper):
    """stargazer takes only subclasses of statsmodels' wrapper. There is nothing to wrap, so its hooks are undone."""

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    _record: Any
    _inference: Any

    @property
    def model(self) -> SimpleNamespace:
        description = self._record.description
        return SimpleNamespace(
            endog_names=description.outcome, exog_names=list(self._inference.names), formula=description.formula
        )
