"""Data with levels, for the tests of fixed effects and of the errors that go with them."""

import numpy as np
import pandas as pd


def regions(size=900):
    """Two crossed factors, clusters across them, and one region in which no one is treated."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "region": random.integers(0, 15, size),
            "year": random.integers(2000, 2004, size),
            "firm": random.integers(0, 40, size),
            "x": random.normal(size=size),
            "price": random.normal(size=size),
            "w": random.uniform(0.5, 2, size),
        }
    )
    propensity = 1 / (1 + np.exp(-0.4 * frame.x - 0.05 * (frame.region - 7)))
    frame["d"] = ((random.random(size) < propensity) & (frame.region != 3)).astype(int)
    frame["takes"] = np.where(random.random(size) < 0.8, frame.d, 1 - frame.d)
    baseline = frame.x + np.sin(frame.region) + frame.year % 3 + frame.price
    frame["y"] = frame.d * (1 + frame.x + 0.1 * frame.region) + baseline + random.normal(size=size)
    return frame


def stratified(random, sizes, rows_per_unit=1, effect=0.0, spread=0.5):
    """Half of each stratum's units are treated. A unit is a village if it has several rows."""
    sizes = np.asarray(sizes)
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    place = np.arange(len(stratum)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    treated = place < sizes[stratum] // 2
    village = np.repeat(np.arange(len(stratum)), rows_per_unit)
    x = random.normal(size=len(village))
    effects = effect + spread * random.normal(size=len(sizes))
    shock = random.normal(size=len(stratum)) * (rows_per_unit > 1)
    baseline = (2 * random.normal(size=len(sizes)))[stratum] + shock
    y = (baseline + treated * effects[stratum])[village] + x + random.normal(size=len(village))
    return pd.DataFrame(
        {"y": y, "d": treated[village].astype(int), "x": x, "stratum": stratum[village], "village": village}
    )
