"""Simulated populations for the coverage study, with their true effects by quadrature.

Covariates are independent standard normals. They act through two orthogonal indices, u and v, so a truth is an
integral in two dimensions however many covariates there are. `bend(v)` is the part that a linear model misses.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(61)
U, V = (grid.ravel() for grid in np.meshgrid(_NODES, _NODES))
MASS = np.outer(_MASSES, _MASSES).ravel()
BETWEEN = 0.3  # the share of each covariate's variance, and of the noise's, that lies between clusters
STARTS, PERIODS = (2, 3), 4


def mean(values, among=1.0):
    return float(np.average(values, weights=MASS * among))


def bend(v):
    return 2 * (np.exp(-0.5) - np.cos(v))


def effect(u, v):
    return 1 + 0.5 * u + 0.3 * v


@dataclass(frozen=True)
class Population:
    """`selection` is the standard deviation of the propensity's logit. `wrong` names the models that miss a term."""

    n: int = 1000
    covariates: int = 4
    selection: float = 0.6
    wrong: str = ""
    weighted: bool = False
    clusters: int = 0
    second_way: int = 0
    by_cluster: bool = False
    intercept: float = -0.4
    treated_noise: float = 1.5
    compliance: float = 0.6

    @property
    def names(self):
        return [f"x{place}" for place in range(self.covariates)]

    def logit(self, u, v):
        return self.intercept + self.selection * u + 0.5 * bend(v) * ("weights" in self.wrong)

    def baseline(self, u, v):
        return 1 + u + 0.5 * v + bend(v) * ("outcome" in self.wrong)

    def frame(self, random):
        """Covariates, their indices, `noise`, and `d` with the outcome `y`; `w`, `g` and `h` where they apply."""
        x, noise, columns = random.standard_normal((self.n, self.covariates)), random.standard_normal(self.n), {}
        scale, uniform, slope, driver = np.sqrt(self.covariates), random.random(self.n), 0.0, None
        if self.clusters:
            sizes = random.lognormal(0, 0.7, self.clusters)
            extra = random.choice(self.clusters, self.n - self.clusters, p=sizes / sizes.sum())
            g = columns["g"] = np.concatenate([np.arange(self.clusters), extra])
            shared = random.standard_normal((self.clusters, self.covariates + 2))[g]
            x = np.sqrt(1 - BETWEEN) * x + np.sqrt(BETWEEN) * shared[:, 2:]
            noise, slope = np.sqrt(1 - BETWEEN) * noise + np.sqrt(BETWEEN) * shared[:, 0], 0.3 * shared[:, 1]
            if self.by_cluster:
                uniform, driver = random.random(self.clusters)[g], shared[:, 2:].sum(axis=1) / scale
        if self.second_way:
            h = columns["h"] = random.integers(self.second_way, size=self.n)
            shocks = random.standard_normal((self.second_way, 2))[h]
            noise, slope = noise + 0.5 * shocks[:, 0], slope + 0.3 * shocks[:, 1]
        if self.weighted:  # high values of u are oversampled, and the weights undo it
            x += 0.5 / scale
            columns["w"] = np.exp(-0.5 * x.sum(axis=1) / scale)
        u, v = x.sum(axis=1) / scale, x @ (-1.0) ** np.arange(self.covariates) / scale
        d = (uniform < expit(self.logit(u if driver is None else driver, v))).astype(int)
        y = self.baseline(u, v) + d * (effect(u, v) + slope) + noise * np.where(d, self.treated_noise, 1)
        return pd.DataFrame(dict(zip(self.names, x.T)) | columns | {"u": u, "v": v, "noise": noise, "d": d, "y": y})

    def truth(self, estimand):
        propensity = expit(self.logit(U, V))
        among = {"ate": 1.0, "att": propensity, "atc": 1 - propensity}[estimand]
        return mean(effect(U * (np.sqrt(BETWEEN) if self.by_cluster else 1), V), among)

    def three_arms(self, random):
        """Arm k has k times the effect, so its ATE is k."""
        df = self.frame(random)
        u, v = df.u.to_numpy(), df.v.to_numpy()
        arm = _choice(softmax(self.selection * np.array([0 * u, u, v]), axis=0), random)
        return df.assign(d=arm, y=self.baseline(u, v) + arm * effect(u, v) + df.noise)

    def groups(self, random):
        """The ATE is 1 in group 0 and 2 in group 1."""
        df, group = self.frame(random), (random.random(self.n) < 0.4).astype(int)
        return df.assign(group=group, y=df.y + group * df.d)

    def complier_share(self, u):
        return self.compliance * 1.5 * expit(0.7 + 0.5 * u)

    def encouraged(self, random):
        """One in ten always takes the treatment, and those who would take it have higher outcomes."""
        df, kind = self.frame(random), random.random(self.n)
        u, v, z = df.u.to_numpy(), df.v.to_numpy(), df.d.to_numpy()
        always = kind < 0.1
        d = (always | (z & (kind < 0.1 + self.complier_share(u)))).astype(int)
        return df.assign(z=z, d=d, y=self.baseline(u, v) + d * effect(u, v) + 2 * always - kind + df.noise)

    @property
    def late(self):
        return mean(effect(U, V), self.complier_share(U))

    def wide(self, random):
        df = self.frame(random)
        before = df.u + df.d + random.standard_normal(self.n)
        return df.assign(before=before, y=before + df.y)

    def long(self, random):
        df = self.wide(random).assign(unit=np.arange(self.n))
        return pd.concat([df.assign(time=0, y=df.before), df.assign(time=1)], ignore_index=True)

    def cross_sections(self, random):
        df, time = self.frame(random), random.integers(2, size=self.n)
        return df.assign(time=time, y=df.u + df.d + np.where(time, df.y, df.noise))

    def cohort_shares(self, u, v):
        """Never treated, and then each of STARTS."""
        return softmax(np.array([0 * u + 0.3, self.logit(u, v), self.logit(-v, v)]), axis=0)

    def staggered(self, random):
        """The trend depends on the covariates, and the effect on them, on the cohort and on time since treatment."""
        units = self.frame(random)
        u, v, time = units.u.to_numpy(), units.v.to_numpy(), np.arange(PERIODS)[:, None]
        start = np.array([99, *STARTS])[_choice(self.cohort_shares(u, v), random)]
        walk = random.standard_normal((PERIODS, self.n)).cumsum(axis=0)
        trend = 0.5 * (self.baseline(u, v) + units.noise.to_numpy())
        y = u + (start < 99) + time * trend + (time >= start) * _dynamic(u, v, start, time - start) + walk
        unit = np.tile(np.arange(self.n), PERIODS)
        return units.iloc[unit].assign(
            unit=unit, time=np.repeat(time, self.n), d=(time >= start).ravel().astype(int), y=y.ravel()
        )

    def staggered_truth(self, event=None):
        cells = [
            (mean(share), mean(_dynamic(U, V, start, since), share))
            for start, share in zip(STARTS, self.cohort_shares(U, V)[1:])
            for since in range(PERIODS - start)
            if event in (None, since)
        ]
        sizes, effects = zip(*cells)
        return float(np.average(effects, weights=sizes))

    def doses(self, random):
        """A continuous treatment. Where it is normal about a line in u, the AME's representer is linear."""
        df = self.frame(random)
        u, v = df.u.to_numpy(), df.v.to_numpy()
        d = self._dose_mean(u, v) + random.standard_normal(self.n)
        curve = np.sin(d) * ("outcome" in self.wrong)
        return df.assign(d=d, y=self.baseline(u, v) + d * effect(u, v) + curve + df.noise * (1 + 0.3 * np.abs(d)))

    def _dose_mean(self, u, v):
        return 0.5 * u + 0.5 * bend(v) * ("weights" in self.wrong)

    @property
    def ame(self):
        return 1 + np.exp(-0.5) * mean(np.cos(self._dose_mean(U, V))) * ("outcome" in self.wrong)


def _dynamic(u, v, start, since):
    return effect(u, v) + 0.5 * since + 2 * (start == STARTS[0])


def _choice(shares, random):
    return (random.random(shares.shape[1]) > shares.cumsum(axis=0)[:-1]).sum(axis=0)
