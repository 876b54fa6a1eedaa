"""Seeded data for the designs of policy papers. Reference values from other programs are tied to these draws."""

import numpy as np
import pandas as pd

YEARS = np.arange(2001, 2007)


def groups(size, is_panel, is_triple=False, seed=0):
    """Cohorts 2003, 2005 and never, in 30 states. Trends differ by x, and in a triple difference by cohort too."""
    random = np.random.RandomState(seed)  # whose stream numpy never changes
    repeats = len(YEARS) if is_panel else 1
    state = random.randint(30, size=size)
    cohort = np.array([0, 2003, 2005])[state % 3]
    eligible = random.rand(size) < np.array([0.3, 0.5, 0.7])[state % 3] if is_triple else np.ones(size, dtype=bool)
    columns = {
        "unit": np.arange(size),
        "state": state,
        "g": cohort,
        "q": eligible.astype(int),
        "x": random.randn(size) + 0.3 * (cohort > 0) + 0.3 * eligible,
        "w": random.uniform(0.5, 2, size),
        "half": random.randint(2, size=size),
    }
    data = pd.DataFrame({name: np.repeat(values, repeats) for name, values in columns.items()})
    data["year"] = np.tile(YEARS, size) if is_panel else random.choice(YEARS, size)
    data["d"] = ((data.g > 0) & (data.year >= data.g) & (data.q == 1)).astype(int)
    trend = 0.5 * data.x + is_triple * (data.state % 3 + 0.4 * data.q)
    effect = 1 + 0.5 * (data.year - data.g) + 0.3 * data.x
    data["y"] = data.d * effect + trend * (data.year - 2001) + data.x + random.randn(len(data))
    return data


def doses(units=150, seed=0, most=2):
    """A dose from 0 to `most` that changes up to twice, and never crosses its initial value."""
    random = np.random.RandomState(seed)
    initial = random.randint(most + 1, size=units)[:, None]
    change = random.choice([2003, 2004, 2005, 9999, 9999], units)[:, None]
    other = (initial + random.randint(1, most + 1, size=(units, 1))) % (most + 1)
    back = change + random.choice([2, 99], units)[:, None]
    dose = np.where((change <= YEARS) & (back > YEARS), other, initial)
    x = random.randn(units, 1)
    y = dose + x + 0.3 * initial * (YEARS - 2001) + random.randn(*dose.shape)
    columns = {"unit": np.arange(units)[:, None], "year": YEARS, "d": dose, "x": x, "y": y}
    data = pd.DataFrame({name: np.broadcast_to(values, dose.shape).ravel() for name, values in columns.items()})
    return data.assign(state=data.unit % 30, half=data.unit // 30 % 2, w=1 + data.unit % 7 / 4)
