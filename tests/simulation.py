"""Small simulated frames, and brute-force answers to hold results against."""

import numpy as np
import pandas as pd

GENERATORS = ["sq", "ukl", "bkl", "bp", "pu"]


def frame(n=300, seed=0, clusters=20):
    """Confounded arms, with an effect and a spread that vary, and an outcome that no linear model fits."""
    random = np.random.default_rng(seed)
    x1, x2, x3 = random.normal(size=(3, n))
    village = random.integers(clusters, size=n)
    d = (random.random(n) < 1 / (1 + np.exp(0.2 - 0.5 * x1 + 0.3 * x2))).astype(int)
    y = x1 + 0.5 * x2**2 + d * (1 + x1) + 0.5 * random.normal(size=clusters)[village] + (1 + d) * random.normal(size=n)
    columns = {"y": y, "d": d, "x1": x1, "x2": x2, "x3": x3, "village": village, "w": random.uniform(0.5, 2, n)}
    return pd.DataFrame(columns).assign(
        g=random.choice(list("abc"), n),
        binary=(y > 1).astype(int),
        count=random.poisson(np.exp(0.3 * x1 + 0.4 * d)),
        p=np.exp(0.2 * x1 + 0.3 * random.normal(size=n)),
    )


def jackknife(estimate, data, groups):
    """The delete-a-group standard error, about the whole-sample estimate."""
    labels = np.unique(groups)
    deviations = np.array([estimate(data[groups != label]) for label in labels]) - estimate(data)
    return np.sqrt((len(labels) - 1) / len(labels) * np.sum(deviations**2))
