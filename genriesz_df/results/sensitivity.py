"""The result of a sensitivity analysis."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

from ..core.errors import GRRError
from ..inference.effects import Effects
from ..inference.intervals import Inference
from ..record.bounds import BiasBounds
from ..record.confounding import BiasScale
from ..record.record import Record
from .benchmarks import benchmark_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class Sensitivity(BiasBounds):
    """How far a hidden confounder could move each effect. `benchmarks` is None unless some were asked for."""

    def summary(self) -> Summary:
        from ..report.summary import summarise_sensitivity

        return summarise_sensitivity(self)

    def plot(self, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Contours of the bound nearer to zero, over the confounder's two strengths."""
        from ..report.plots import plot_sensitivity

        return plot_sensitivity(self, ax=ax, **options)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def analyse(
    record: Record, cf_y: float, cf_d: float, rho: float, benchmark: Any, data: Any, alpha: float
) -> Sensitivity:
    record.require_own_effects("sensitivity()")
    record.rows_in_memory("sensitivity()")
    _check_range("cf_y", cf_y, 0, 1)
    _check_range("cf_d", cf_d, 0, 1 - 1e-12)
    _check_range("rho", rho, -1, 1)
    _check_range("alpha", alpha, 1e-12, 0.49)
    _check_has_bounds(record)
    assert record.covariance is not None
    scale = BiasScale.of(record)
    joint = Inference.of([Effects.stack([record.headline[0], scale.scale])], record.covariance)
    return Sensitivity(cf_y, cf_d, rho, alpha, benchmark_table(record, scale, benchmark, data, rho), joint)


def _check_range(name: str, value: Any, low: float, high: float) -> None:
    if not (isinstance(value, Real) and low <= float(value) <= high):
        raise GRRError(f"{name}={value!r} must lie between {low:.0f} and {round(high, 1):g}.")


def _check_has_bounds(record: Record) -> None:
    record.require_support("sensitivity")
    if not record.has_outcome_model:
        raise GRRError("Sensitivity bounds need the outcome's residual variance. Fit with an outcome model.")
    if "ARW" not in record.effects.by_estimator:
        raise GRRError("Sensitivity bounds need weights, and none can balance this fit's terms. Use fewer terms.")
    if len(record.headline) > 1:
        raise GRRError(
            "Sensitivity bounds need one influence for each row, and repeats= gives a median. Use repeats=1."
        )
