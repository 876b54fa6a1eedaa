"""Inference as pandas frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..core.errors import choose
from ..core.matrices import Array
from ..inference.covariance import Inference, Sampling
from ..inference.effects import Effects
from ..inference.resampling import Draws, holm


def estimate_frame(inference: Inference, alpha: float = 0.05) -> pd.DataFrame:
    columns = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    values = [inference.values, inference.errors, inference.statistics, inference.p_values, *inference.interval(alpha)]
    return pd.DataFrame(np.column_stack(values), index=pd.Index(inference.names, name="term"), columns=columns)


def bootstrap_frame(splits: Sequence[Effects], sampling: Sampling, reps: int, seed: int, alpha: float) -> pd.DataFrame:
    return interval_frame(Draws.of(splits, sampling, reps, seed), Inference.of(splits, sampling), alpha)


def interval_frame(draws: Draws, inference: Inference, alpha: float) -> pd.DataFrame:
    values, errors = inference.values, inference.errors
    half, band = draws.pointwise(alpha) * errors, draws.joint(alpha) * errors
    table = {"estimate": values, "std_error": errors, "p_value": draws.p_values(inference)}
    table |= {
        "conf_low": values - half,
        "conf_high": values + half,
        "band_low": values - band,
        "band_high": values + band,
    }
    return pd.DataFrame(table, index=pd.Index(inference.names, name="term"))


def adjusted_p_values(splits: Sequence[Effects], sampling: Sampling, method: str, reps: int, seed: int) -> Array:
    method, inference = choose("method", method, ("holm", "romano_wolf")), Inference.of(splits, sampling)
    return (
        holm(inference.p_values) if method == "holm" else Draws.of(splits, sampling, reps, seed).romano_wolf(inference)
    )
