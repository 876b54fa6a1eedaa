"""One frame for the tests of derived results. The reference values of other packages were computed on it."""

import numpy as np
import pandas as pd
from scipy.special import expit


def people(n=400):
    """Neither a linear outcome model nor a linear logit is right. RandomState's stream never changes."""
    random = np.random.RandomState(7)
    df = pd.DataFrame({"x": random.normal(size=n), "z": random.normal(size=n), "w": random.uniform(0.5, 2, n)})
    df["race"] = random.choice(["a", "b", "c"], n)
    df["young"] = random.randint(2, size=n)
    df["g"] = random.randint(25, size=n)
    df["offer"] = (random.uniform(size=n) < expit(0.5 * df.x + 0.3 * np.cos(2 * df.z))).astype(int)
    df["d"] = (random.uniform(size=n) < 0.1 + 0.75 * df.offer).astype(int)
    df["y"] = 5 + df.x + np.sin(2 * df.z) + df.d * (1 + 0.5 * df.x + df.young) + random.normal(size=n)
    df["event"] = (random.uniform(size=n) < expit(-0.5 + df.x + df.d)).astype(int)
    df["dose"] = 0.5 * df.x + random.normal(size=n)
    df["before"] = df.z + random.normal(size=n)
    df["arm"] = random.choice(["none", "cash", "food"], n)
    df["fold"] = np.arange(n) % 4
    return df
