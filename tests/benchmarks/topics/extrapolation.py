"""overlap="extrapolate", with an outcome model of the right form."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

import genriesz_df as grr
from tests.benchmarks.cell import Cell, scored

SECTION = "Extrapolation"
CLUSTERS = 60
LONE = 0.2  # of the treated, in the category that has no controls
SHIFT = 0.7  # of the treated's u, in widths of the controls' range


@dataclass(frozen=True)
class Gap:
    """Half are treated. The effect is 1 + x + u, and the lone category's level is the same under both arms."""

    kind: str
    clustered: bool
    n: int = 600

    def draw(self, random):
        cluster = random.integers(CLUSTERS, size=self.n)
        d = random.integers(2, size=self.n)
        x = random.normal(size=self.n) + 0.3 * d
        u = random.random(self.n) + self.shift * d
        g = random.integers(3, size=self.n)
        if self.kind == "category":
            g = np.where((d == 1) & (random.random(self.n) < LONE), 3, g)
        noise = random.normal(size=self.n) + self.clustered * random.normal(size=(CLUSTERS, 2))[cluster, d] * 0.5
        y = x + 2 * u + np.array([0, 1, -1, 4])[g] + d * (1 + x + u) + noise
        return pd.DataFrame({"y": y, "d": d, "x": x, "u": u, "g": g, "cluster": cluster})

    @property
    def shift(self):
        return SHIFT * (self.kind == "range")

    def truth(self, treated_share):
        return 1.5 + treated_share * (0.3 + self.shift)


def run(function, keywords, population, random):
    cluster = "cluster" if population.clustered else None
    data = population.draw(random)
    result = function("y ~ d | x + u + C(g)", data, overlap="extrapolate", cluster=cluster, **keywords)
    return {"": scored(result, population.truth(1.0 if function is grr.att else 0.5))}


def cells():
    found = []
    for kind, gap in (("category", "a category without controls"), ("range", "a covariate out of range")):
        for label, function, clustered, keywords in (
            ("ATT", grr.att, False, {}),
            ("ATE, clusters", grr.ate, True, {}),
            ("ATT, clusters, cross-fitted", grr.att, True, {"cross_fit": True, "folds": 3}),
        ):
            found.append(Cell(SECTION, f"{gap}: {label}", Gap(kind, clustered), partial(run, function, keywords)))
    return found
