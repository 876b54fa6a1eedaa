"""Bounds on an effect under hidden confounding, robustness values and benchmarks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.errors import DataError, GRRError, warn
from ..core.matrices import Array
from ..inference.confounding import BiasScale, bias_factor, equal_strength
from ..inference.covariance import Inference
from ..inference.effects import Effects, Estimates
from ..studies.run import run_without
from ..studies.staggered import aggregate
from ..studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

    from .results import Results


@dataclass(frozen=True)
class Sensitivity:
    """How far a hidden confounder could move each effect. `benchmarks` is None unless some were asked for."""

    cf_y: float
    cf_d: float
    rho: float
    alpha: float
    benchmarks: pd.DataFrame | None
    _joint: Inference = field(repr=False)  # the effects, then their bias scales

    @property
    def _names(self) -> list[str]:
        return list(self._joint.names[: len(self._joint.names) // 2])

    def _ends(self, factor: Array | float, sign: Array | float) -> tuple[Array, Array]:
        """The bound in the direction of `sign`, and its one-sided confidence limit."""
        count, covariance = len(self._names), self._joint.covariance
        own, other, step = np.arange(count), np.arange(count, 2 * count), sign * factor
        bound = self._joint.values[own] + step * self._joint.values[other]
        variance = covariance[own, own] + 2 * step * covariance[own, other] + step**2 * covariance[other, other]
        return bound, bound + sign * self._joint.critical_value(2 * self.alpha) * np.sqrt(np.maximum(variance, 0))

    @property
    def bounds(self) -> pd.DataFrame:
        """Each effect's `lower` and `upper` bound, and a one-sided 1 − alpha confidence limit for each."""
        factor = bias_factor(self.cf_y, self.cf_d, self.rho)
        (lower, conf_low), (upper, conf_high) = self._ends(factor, -1), self._ends(factor, 1)
        table = {
            "estimate": self._ends(0.0, 1)[0],
            "lower": lower,
            "upper": upper,
            "conf_low": conf_low,
            "conf_high": conf_high,
        }
        return pd.DataFrame(table, index=pd.Index(self._names, name="term"))

    @property
    def robustness_value(self) -> Any:
        """The cf_y = cf_d at which a bound reaches zero: a number, or a Series if there are several effects."""
        return self._per_effect(self._robustness(limit=False))

    @property
    def robustness_value_alpha(self) -> Any:
        """The same for the confidence limit."""
        return self._per_effect(self._robustness(limit=True))

    def _robustness(self, limit: bool) -> Array:
        estimate, scale = np.split(self._joint.values, 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high = np.zeros(len(scale)), np.abs(estimate) / scale
            for _ in range(60 * limit):
                middle = (low + high) / 2
                crossed = self._ends(middle, -np.sign(estimate))[1] * estimate <= 0
                low, high = np.where(crossed, low, middle), np.where(crossed, middle, high)
            return equal_strength((low if limit else high) / abs(self.rho))

    def _per_effect(self, values: Array) -> Any:
        return float(values[0]) if len(values) == 1 else pd.Series(values, index=self._names)

    def summary(self) -> Summary:
        from .summary import summarise_sensitivity

        return summarise_sensitivity(self)

    def plot(self, *, ax: Axes | None = None, **options: Any) -> Axes:
        """Contours of the bound nearer to zero, over the confounder's two strengths."""
        from .plots import plot_sensitivity

        return plot_sensitivity(self, ax=ax, **options)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())


def analyse(
    result: Results, cf_y: float, cf_d: float, rho: float, benchmark: Any, data: Any, alpha: float
) -> Sensitivity:
    for name, value, low, high in (
        ("cf_y", cf_y, 0, 1),
        ("cf_d", cf_d, 0, 1 - 1e-12),
        ("rho", rho, -1, 1),
        ("alpha", alpha, 1e-12, 0.49),
    ):
        if not (isinstance(value, Real) and low <= value <= high):
            raise GRRError(f"{name}={value!r} must lie between {low:.0f} and {round(high, 1):g}.")
    record = result._record
    if record.study.stages is not None:
        raise GRRError(
            "A LATE is a ratio, whose bias has no single scale. Use the sensitivity of its reduced form, "
            "grr.ate('y ~ instrument | ...'), which reaches zero exactly when the LATE does."
        )
    if record.description.outcome_model == "none":
        raise GRRError("Sensitivity bounds need the outcome's residual variance. Fit with an outcome model.")
    if len(result._headline) > 1:
        raise GRRError(
            "Sensitivity bounds need one influence for each row, and repeats= gives a median. Use repeats=1."
        )
    long = BiasScale.of(result._effects.by_estimator["ARW"][0])
    joint = Inference.of([Effects.stack([result._headline[0], long.scale])], result._sampling)
    sets = _benchmark_sets(benchmark)
    if sets:
        _check_refit(result, data)
    tables = {" + ".join(names): _benchmark(result, long, names, data, rho) for names in sets}
    table = pd.concat(tables, names=["benchmark", "term"]) if tables else None
    return Sensitivity(
        cf_y, cf_d, rho, alpha, table.droplevel("term") if table is not None and len(joint.names) == 2 else table, joint
    )


def _benchmark_sets(benchmark: Any) -> list[list[str]]:
    def listing(value: Any) -> list[Any]:
        return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]

    sets = [] if benchmark is None else [listing(names) for names in listing(benchmark)]
    if not all(names and all(isinstance(name, str) for name in names) for names in sets):
        raise GRRError("benchmark= takes names of covariates, or lists of them, as in ['age', ['re74', 're75']].")
    return sets


def _check_refit(result: Results, data: Any) -> None:
    """A result checks only its outcome and treatment against `data`; other changes would pass for a benchmark's."""
    request = result._record.request
    if result._record.study.timing is not None and request is not None and request.keywords.get("trim") is not None:
        raise GRRError("With trim=, each cell has its own units, which a benchmark cannot keep. Trim the data first.")
    again = _refit(result, (), data).by_estimator[result._estimator][0].values
    if not np.allclose(again, result._inference.values, rtol=1e-9, atol=1e-4 * result._inference.errors):
        raise DataError(
            "data= does not give the same fit again, so a covariate, a keyword's column or a variable of the formula "
            "has changed. Pass the frame as it was, or fit again."
        )


def _sizes(study: Study) -> list[int]:
    return [piece.fit.rows for piece in study.pieces]


def _refit(result: Results, names: Sequence[str], data: Any) -> Estimates:
    record, aggregation = result._record, result._aggregation
    assert record.row_map is not None
    if record.request is None:
        raise GRRError(
            "A benchmark refits the model, and this result was saved without the call's functions. Fit again."
        )
    frame = record.row_map.verified(data, "to refit without the benchmark")
    request = record.request
    if str(request.keywords.get("missing")).lower() == "raise":  # the refit sees the rows outside the fit as missing
        request = replace(request, keywords=request.keywords | {"missing": "drop"})
    study = run_without(request, frame, names, result.sample.to_numpy()).outcome.study
    if names and _sizes(study) != _sizes(record.study):
        raise DataError(
            f"Without {', '.join(names)}, other units enter some cells, so the two fits cannot be compared. Leave out "
            "the units that lack those covariates, and fit again."
        )
    estimates = study.effects
    if aggregation is not None and study.timing is not None:
        estimates = aggregate(estimates, study.timing, aggregation.kind, aggregation.window).effects
    if estimates.names != result._effects.names:
        raise GRRError(f"Without {', '.join(names)}, the study has other effects, so the two cannot be compared.")
    return estimates


def _benchmark(result: Results, long: BiasScale, names: Sequence[str], data: Any, assumed_rho: float) -> pd.DataFrame:
    """A confounder as strong as the named covariates: what they add to the fit of the outcome and to α."""
    estimates = _refit(result, names, data)
    short = BiasScale.of(estimates.by_estimator["ARW"][0])
    outcome_gain = short.residual_variance - long.residual_variance
    representer_gain = long.representer_variance - short.representer_variance
    gains = np.array([outcome_gain / long.residual_variance, representer_gain / short.representer_variance])
    cf_y, cf_d = np.clip(gains, 0, 1)
    if (np.abs(gains - [cf_y, cf_d]) > 1e-9).any():
        warn(f"The measured strength of {', '.join(names)} lies outside 0 to 1, and was set to the nearer end.")
    estimate, change = (
        result._inference.values,
        estimates.by_estimator[result._estimator][0].values - result._inference.values,
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        rho = np.where(cf_y * cf_d > 0, np.clip(change / np.sqrt(outcome_gain * representer_gain), -1, 1), np.nan)
        bias = np.where(cf_y * assumed_rho != 0, bias_factor(cf_y, cf_d, assumed_rho), 0) * long.scale.values
    table = {
        "cf_y": cf_y,
        "cf_d": cf_d,
        "rho": rho,
        "change": change,
        "lower": estimate - bias,
        "upper": estimate + bias,
    }
    return pd.DataFrame(table, index=list(estimates.names))
