"""A small stratified survey, and a census of another population."""

import numpy as np
import pandas as pd

TERMS = "age + C(region)"
MARGINS = {"age": 0.3, "region": {"north": 0.5, "south": 0.3, "west": 0.2}}


def survey(rows=360, seed=0):
    """Six strata of three units, which are numbered afresh in each. `lacking` is y, missing at random."""
    random = np.random.default_rng(seed)
    unit = np.arange(rows) % 18
    frame = pd.DataFrame(
        {
            "stratum": unit // 3,
            "psu": unit % 3,
            "unit": unit,
            "age": random.normal(size=rows),
            "region": random.choice(["north", "south", "west"], rows),
            "young": random.integers(2, size=rows),
            "w": random.uniform(1, 4, rows),
        },
        index=pd.Index(np.arange(rows)[::-1] * 2, name="id"),
    )
    frame["d"] = (random.random(rows) < 1 / (1 + np.exp(-0.4 * frame.age))).astype(int)
    noise = random.normal(size=rows) + 0.5 * random.normal(size=18)[unit]
    frame["y"] = frame.age + 0.3 * frame.age**2 + frame.d * (1 + frame.age + 0.3 * frame.stratum) + noise
    frame["lacking"] = frame.y.where(random.random(rows) < 1 / (1 + np.exp(-1.2 - 0.5 * frame.age - 0.5 * frame.d)))
    return frame


def census(rows=200, seed=1):
    random = np.random.default_rng(seed)
    columns = {
        "age": random.normal(0.3, 0.9, rows),
        "region": random.choice(["north", "south", "west"], rows, p=[0.5, 0.3, 0.2]),
        "young": random.integers(2, size=rows),
        "people": random.uniform(100, 300, rows),
    }
    return pd.DataFrame(columns, index=[f"c{row}" for row in range(rows)])
