"""Confounding that is smooth, comes in steps, or lies beside 40 dummies."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

DUMMIES = 40


@dataclass(frozen=True)
class Design:
    """The average effect is 1. Of four uniform covariates, the last is idle."""

    shape: str
    n: int = 1000

    @property
    def dummies(self):
        return [f"z{number}" for number in range(DUMMIES)] if self.shape == "dummies" else []

    @property
    def formula(self):
        return "y ~ d | x1 + x2 + x3 + x4" + "".join(f" + {name}" for name in self.dummies)

    @property
    def columns(self):
        return 4 + len(self.dummies)

    def draw(self, random):
        data = pd.DataFrame(random.uniform(-2, 2, (self.n, 4)), columns=["x1", "x2", "x3", "x4"])
        if self.shape == "steps":
            confounder = 1.0 * (data.x1.abs() > 1) + (data.x2 > 0.5) * (data.x3 > -0.5) - 0.73
            index = 1.2 * confounder
            baseline = 2 * confounder + 0.5 * data.x3
        else:
            index = 0.5 * (data.x1**2 - 4 / 3) + 0.3 * data.x2
            baseline = data.x1**2 + np.sin(data.x2) + 0.5 * data.x2 * data.x3
        if self.shape == "dummies":
            dummies = 1 * (random.random((self.n, DUMMIES)) < 0.3)
            data = data.join(pd.DataFrame(dummies, columns=self.dummies))
            index += (dummies - 0.3) @ (0.2 * np.sin(np.arange(DUMMIES)))
            baseline += dummies @ (0.5 * np.sin(np.arange(DUMMIES)))
        data["d"] = (random.random(self.n) < expit(index)).astype(int)
        data["y"] = baseline + data.d * (1 + 0.3 * data.x2) + random.normal(size=self.n)
        return data
