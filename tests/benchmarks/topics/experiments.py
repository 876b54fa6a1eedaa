"""The size of the randomisation test and of the baseline table's joint test, and the coverage of instruments' results.

A test covers where it does not reject a true null at 5%. With 199 draws, an exact test does so 95% of the time.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored, verdict

DRAWS = 199


@dataclass(frozen=True)
class Trial:
    """Units of one row, or of up to `rows`, in strata of `size`. The share treated differs between large strata."""

    strata: int
    size: int
    rows: int = 1

    def frame(self, random):
        stratum = np.repeat(np.arange(self.strata), self.size)
        rank = random.random((self.strata, self.size)).argsort(axis=1).ravel()
        treated = rank < (1 if self.size == 2 else self.size // 4 * (1 + stratum % 3))
        unit = np.repeat(np.arange(len(stratum)), random.integers(1, self.rows + 1, len(stratum)))
        shared = random.normal(size=(self.strata, 4))[stratum] + random.normal(size=(len(stratum), 4))
        x1, x2, x3, noise = (shared[unit] + random.normal(size=(len(unit), 4))).T
        columns = {"x1": x1, "x2": np.exp(x2 / 2), "x3": np.where(random.random(len(unit)) < 0.1, np.nan, x3)}
        return pd.DataFrame(columns).assign(y=x1 + np.exp(noise / 2), d=1 * treated[unit], s=stratum[unit], g=unit)

    @property
    def roles(self):
        return {"cluster": "g" if self.rows > 1 else None}


def redrawn_trial(trial, random):
    df = trial.frame(random)
    result = grr.ate("y ~ d | x1" + " | s" * (trial.strata > 1), df, generator="sq", **trial.roles)
    return {"": verdict(result.randomization_test(df, DRAWS, int(random.integers(2**31))).p_value.item() > 0.05)}


def joint_test(trial, random):
    formula = "d ~ x1 + x2 + x3" + " | s" * (trial.strata > 1)
    table = grr.baseline_table(
        formula, trial.frame(random), reps=DRAWS, seed=int(random.integers(2**31)), **trial.roles
    )
    return {"": verdict(table.to_frame(formatted=False).loc["Joint test (p-value)", "p-value"] > 0.05)}


@dataclass(frozen=True)
class States:
    """Forty states in four years, with random walks of unequal variance, and no effect."""

    starts: tuple[int, ...]

    def frame(self, random):
        start = random.permutation([*self.starts, *[9] * (40 - len(self.starts))])
        y = random.normal(size=(40, 4)).cumsum(axis=1) * np.exp(random.normal(size=(40, 1)) / 2)
        state, year = np.divmod(np.arange(160), 4)
        return pd.DataFrame({"state": state, "year": year, "y": y.ravel(), "d": 1 * (year >= start[state])})


def redrawn_states(states, random):
    df = states.frame(random)
    result = grr.did("y ~ d", df, unit="state", time="year").aggregate("overall")
    return {"": verdict(result.randomization_test(df, DRAWS, int(random.integers(2**31))).p_value.item() > 0.05)}


@dataclass(frozen=True)
class Schooling:
    """The old comply at a rate of 0.3 and gain one year; the young at 0.7, and gain two, each worth twice as much."""

    n: int

    def frame(self, random):
        x, ability, noise = random.normal(size=(3, self.n))
        young = random.random(self.n) < 0.5
        z = random.random(self.n) < expit(0.5 * x)
        complies = random.random(self.n) < 0.3 + 0.4 * young
        added = z * complies * (1 + young)
        years = 10 + (ability > 0) + (x > 1) + added
        y = x + ability + noise + 0.5 * (years - added) + 0.5 * (1 + young) * added
        d = (z & complies) | (~complies & (ability > 1))
        return pd.DataFrame({"x": x, "young": 1 * young, "z": 1 * z, "years": years, "d": 1 * d, "y": y})


def many_values(population, random):
    result = grr.late("y ~ years | x", population.frame(random), instrument="z")
    return {"": scored(result, (0.3 * 0.5 + 0.7 * 2) / (0.3 + 0.7 * 2))}


def compliers(population, random):
    df = population.frame(random)
    means = grr.late("y ~ d | x", df, instrument="z").compliers("young + x", df)
    return {"a share": scored(means, 0.7), "a covariate": scored(means, 0, 1)}


def cells():
    trials = {
        "complete, 40 rows": Trial(1, 40),
        "6 strata of 12": Trial(6, 12),
        "20 pairs": Trial(20, 2),
        "20 clusters": Trial(1, 20, rows=15),
        "12 pairs of clusters": Trial(12, 2, rows=15),
    }
    section = "Experiments and instruments"
    return [
        *(Cell(section, f"randomisation test, {name}", trial, redrawn_trial) for name, trial in trials.items()),
        *(Cell(section, f"baseline joint test, {name}", trial, joint_test) for name, trial in trials.items()),
        Cell(section, "randomisation test, did, one treated state", States((2,)), redrawn_states),
        Cell(section, "randomisation test, did, three treated states", States((2, 2, 3)), redrawn_states),
        Cell(section, "late, many values, n 500", Schooling(500), many_values),
        Cell(section, "compliers' means, n 500", Schooling(500), compliers),
    ]
