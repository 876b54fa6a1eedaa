import numpy as np, pandas as pd


def staggered(units, periods, cohorts):
    random = np.random.default_rng(0)
    starts = np.linspace(periods // 4, periods - 1, cohorts).round().astype(int)
    cohort = np.where(random.random(units) < 0.3, 0, random.choice(starts, units))
    x = random.normal(size=(units, 3)) + 0.2 * (cohort > 0)[:, None]
    data = pd.DataFrame(np.repeat(x, periods, axis=0), columns=["x1", "x2", "x3"])
    data["unit"] = np.repeat(np.arange(units), periods)
    data["time"] = np.tile(np.arange(1, periods + 1), units)
    data["cohort"] = np.repeat(cohort, periods)
    data["d"] = ((data.cohort > 0) & (data.time >= data.cohort)).astype(int)
    data["y"] = data.d + 0.1 * data.time + data.x1 + random.normal(size=len(data))
    return data
