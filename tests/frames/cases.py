"""A clean frame, and every estimand as a function of its terms and data."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest

import genriesz_df as grr

ROWS = 240
TERMS = "x + age + g"


def clean(rows=ROWS, seed=0):
    """Floats and plain text only. `d` is binary, `z` its instrument, and `p` continuous."""
    random = np.random.default_rng(seed)
    x, age = random.normal(size=rows).round(3), random.integers(18, 80, rows).astype(float)
    g = random.choice(["north", "south", "west"], rows).astype(object)
    z = random.integers(0, 2, rows).astype(float)
    d = (0.3 * x + 1.5 * z + random.normal(size=rows) > 0.75).astype(float)
    p = (5 + 0.3 * x + random.uniform(-2, 2, rows)).round(3)
    y0 = (x + random.normal(size=rows)).round(3)
    y = (y0 + d * (1 + x) + 0.1 * p**2 + (age / 40) ** 2 + (g == "west") + random.normal(size=rows)).round(3)
    columns = {"y": y, "y0": y0, "d": d, "z": z, "p": p, "x": x, "age": age, "g": pd.Series(g, dtype=object)}
    columns |= {name: random.integers(0, high, rows).astype(float) for name, high in [("k", 4), ("a", 2), ("b", 2)]}
    return pd.DataFrame(columns | {"w": random.uniform(0.5, 2, rows).round(3), "site": np.arange(rows) % 30 * 1.0})


def panel(periods=3, units=90):
    """A third of the units are treated in the last period."""
    random = np.random.default_rng(1)
    unit, time = np.repeat(np.arange(units), periods), np.tile(np.arange(periods), units)
    x, d = random.normal(size=units)[unit], ((unit % 3 == 0) & (time == periods - 1)) * 1.0
    y = x * time + 2 * d + random.normal(size=len(unit))
    return pd.DataFrame({"y": y, "d": d, "x": x, "unit": unit, "time": time})


def numbers(result):
    return np.concatenate([result.params, result.bse, [result.nobs]])


def _rescaled(frame, gamma):
    return gamma(frame.assign(p=frame.p.astype(float) * 1.01)) - gamma(frame)


def _density_ratio(terms, data, **keywords):
    return grr.density_ratio(terms, data, clean(seed=1).reindex(columns=clean().columns), **keywords).weights.to_numpy()


ESTIMANDS = {
    "ate": lambda terms, data, **k: numbers(grr.ate(f"y ~ d | {terms}", data, **k)),
    "att": lambda terms, data, **k: numbers(grr.att(f"y ~ d | {terms}", data, **k)),
    "ame": lambda terms, data, **k: numbers(grr.ame(f"y ~ p | {terms}", data, **k)),
    "did": lambda terms, data, **k: numbers(grr.did(f"y ~ d | {terms}", data, pre="y0", **k)),
    "late": lambda terms, data, **k: numbers(grr.late(f"y ~ d | {terms}", data, instrument="z", **k)),
    "functional": lambda terms, data, **k: numbers(grr.functional(f"y ~ p | {terms}", data, m=_rescaled, **k)),
    "balance": lambda terms, data, **k: grr.balance(f"d ~ {terms}", data, **k).balancing_weights.dropna().to_numpy(),
    "density_ratio": _density_ratio,
}
ate = ESTIMANDS["ate"]


def _each(names):
    return pytest.mark.parametrize("fit", [ESTIMANDS[name] for name in names], ids=names)


every_estimand = _each(list(ESTIMANDS))
with_keywords = _each([name for name in ESTIMANDS if name != "density_ratio"])
with_errors = _each([name for name in ESTIMANDS if name not in ("density_ratio", "balance")])
with_arms = _each(["ate", "att", "did", "late", "balance"])


def same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-11)


@contextlib.contextmanager
def refused(*words, kind=grr.GRRError):
    with pytest.raises(kind) as caught:
        yield
    for word in words:
        assert word in str(caught.value)


@contextlib.contextmanager
def told():
    """The text of the package's warnings, once the block has ended."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", grr.GRRWarning)
        yield messages
    messages.extend(str(one.message) for one in caught if one.category is grr.GRRWarning)


@contextlib.contextmanager
def warned(*words):
    with told() as messages:
        yield
    assert any(all(word in message for word in words) for message in messages), messages


def with_cells(frame, name, rows, values):
    """The frame with other values in some cells of a column, which then holds objects."""
    cells = frame[name].to_numpy(object, copy=True)
    cells[rows] = values
    return frame.assign(**{name: pd.Series(cells, index=frame.index, dtype=object)})


def with_gaps(frame, name, rows):
    return frame.assign(**{name: frame[name].mask(np.isin(np.arange(len(frame)), rows))})
