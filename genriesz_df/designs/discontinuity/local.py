"""The jump at a cutoff, by a local polynomial on each side (Calonico, Cattaneo and Titiunik, 2014).

A side's intercept is a weighted mean, whose weights balance the running variable's powers to those of the cutoff.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ...core.blocks import Blocks, Deferred, take
from ...core.matrices import Array, group_sums
from ...data.samples.rows import BySide
from ...inference.effects import Effects, Estimates, InfluenceFunction, Names, ResidualTerm, ScoreBlock
from ...inference.leverage import Leverage
from ...record.fit import Cutoff

KERNELS = ("triangular", "uniform", "epanechnikov")
COLLINEAR = 1e-7  # of a covariate's size


@dataclass(frozen=True)
class Observations(BySide):
    """The untreated side comes first. `responses` has the outcome, and then any take-up."""

    position: Array
    weight: Array
    side: Array
    cluster: Array | None
    distance: Array  # the running variable less the cutoff
    responses: Array
    covariates: Array

    def within(self, width: float, kernel: str) -> Observations:
        return take(self, np.flatnonzero(kernel_weights(self.distance, width, kernel)))

    @property
    def sides(self) -> list[Observations]:
        return [take(self, self.of_side(side)) for side in (0, 1)]


def kernel_weights(distance: Array, width: float, kernel: str) -> Array:
    scaled = np.abs(distance) / width
    if kernel == "uniform":
        return (scaled <= 1 + 1e-12) * 1.0
    return np.where(scaled < 1 - 1e-12, 1 - (scaled if kernel == "triangular" else scaled**2), 0.0)


@dataclass(frozen=True)
class Polynomial:
    """A fit on one side. `powers` are of the distance over the `width`, and root root' inverts their products."""

    powers: Array
    weight: Array
    kernel: Array
    root: Array
    width: float

    @classmethod
    def of(cls, distance: Array, weight: Array, degree: int, width: float, kernel: str) -> Polynomial:
        powers, local = np.vander(distance / width, degree + 1, True), kernel_weights(distance, width, kernel)
        triangle = np.asarray(np.linalg.qr(powers * np.sqrt(weight * local)[:, None], mode="r"))
        return cls(powers, weight, local, linalg.solve_triangular(triangle, np.eye(degree + 1)), width)

    @property
    def mass(self) -> Array:
        return self.weight * self.kernel

    def weights(self, power: int) -> Array:
        """Those that give the coefficient of this power of the distance."""
        return self.mass * (self.powers @ (self.root @ self.root[power])) / self.width**power

    def coefficients(self, values: Array) -> Array:
        """Of the `powers`."""
        return self.root @ (self.root.T @ ((self.powers.T * self.mass) @ values))

    def residuals(self, values: Array) -> Array:
        return values - self.powers @ self.coefficients(values)


def common_slopes(sides: list[Observations], fits: list[Polynomial]) -> tuple[Array, Array]:
    """The covariates' for each response; and which vary beside the polynomials and the earlier ones."""
    count = sides[0].covariates.shape[1]
    slopes = np.zeros((count, sides[0].responses.shape[1]))
    if not count:
        return slopes, np.zeros(0, dtype=bool)
    both = [np.hstack([own.covariates, own.responses]) for own in sides]
    net = np.vstack([fit.residuals(own) * np.sqrt(fit.mass)[:, None] for fit, own in zip(fits, both)])
    sizes = np.sqrt(sum(fit.mass @ own.covariates**2 for fit, own in zip(fits, sides)))
    scaled = net[:, :count] / np.where(sizes > 0, sizes, 1)
    _, triangle, order = linalg.qr(scaled, mode="raw", pivoting=True)
    kept = np.sort(order[: np.count_nonzero(np.abs(triangle.diagonal()) > COLLINEAR)])
    slopes[kept] = np.linalg.lstsq(scaled[:, kept], net[:, count:], rcond=None)[0] / sizes[kept, None]
    return slopes, np.isin(np.arange(count), kept)


@dataclass(frozen=True)
class LocalFit:
    """`rows` are those within either bandwidth, and their responses are less the covariates' part.

    By estimator and side, `weights` give the limit at the cutoff, and `fits` the residuals for its variance.
    """

    rows: Observations
    cutoff: Cutoff
    weights: dict[str, list[Array]]
    fits: dict[str, list[Polynomial]]
    slopes: Array
    centres: Array  # the covariates at the cutoff
    is_used: Array

    @classmethod
    def of(cls, every: Observations, cutoff: Cutoff) -> LocalFit:
        rows = every.within(max(cutoff.bandwidth), cutoff.kernel)
        rows = replace(rows, weight=rows.weight / rows.weight.sum())
        sides, degree = rows.sides, cutoff.degree

        def polynomials(degree: int, width: float) -> list[Polynomial]:
            return [Polynomial.of(own.distance, own.weight, degree, width, cutoff.kernel) for own in sides]

        fits = {"conventional": polynomials(degree, cutoff.bandwidth[0])}
        weights = {"conventional": [fit.weights(0) for fit in fits["conventional"]]}
        if cutoff.smoothness:
            fits["bias-aware"], weights["bias-aware"] = fits["conventional"], weights["conventional"]
        else:  # less the next power's coefficient, times what the weights leave of that power
            fits["robust"] = polynomials(degree + 1, cutoff.bandwidth[1])
            weights["robust"] = [
                plain - plain @ own.distance ** (degree + 1) * fit.weights(degree + 1)
                for plain, own, fit in zip(weights["conventional"], sides, fits["robust"])
            ]
        centres = np.concatenate(weights["conventional"]) @ rows.covariates / 2
        rows = replace(rows, covariates=rows.covariates - centres)
        # Centring leaves rounding error in a constant, which must not pass for variation.
        rows.covariates[:, np.ptp(rows.covariates, axis=0) == 0] = 0
        slopes, is_used = common_slopes(rows.sides, fits["conventional"])
        rows = replace(rows, responses=rows.responses - rows.covariates @ slopes)
        return cls(rows, cutoff, weights, fits, slopes, centres, is_used)

    def limits(self, response: int, names: Names) -> Estimates:
        """Each side's mean at the cutoff."""
        return Estimates({name: (self._limits(name, response, names),) for name in self.fits})

    def _limits(self, estimator: str, response: int, names: Names) -> Effects:
        rows, weights, fits = self.rows, self.weights[estimator], self.fits[estimator]
        influence, values, terms = np.zeros((2, len(rows))).T, np.zeros(2), []
        for side, (own, fit) in enumerate(zip(weights, fits)):
            place = rows.of_side(side)
            observed = rows.responses[place, response]
            hat = Leverage(fit.powers, fit.root, fit.weight, fit.kernel)
            terms.append(term := ResidualTerm(side, place, hat, own / fit.weight, fit.residuals(observed)))
            values[side], influence[place, side] = own @ observed, term.loading * term.residual
        block = ScoreBlock(rows.position, rows.weight, influence, terms=tuple(terms))
        parameters = 2 * len(fits[0].root) + int(self.is_used.sum())
        source = InfluenceFunction(Deferred.of(Blocks([block])), len(rows), parameters)
        if estimator == "bias-aware":
            squares = [own @ side.distance**2 for own, side in zip(weights, rows.sides)]
            source = replace(source, bias=self.cutoff.smoothness[response] / 2 * np.abs(squares))
        return Effects.of(names, values, source)

    def jumps_in_covariates(self) -> Array:
        """In standard errors, and zero for those that the fit does not use."""
        own = list(zip(self.rows.sides, self.weights[self.cutoff.estimator], self.fits[self.cutoff.estimator]))
        below, above = (weights @ side.covariates for side, weights, _ in own)
        scores = np.vstack([weights[:, None] * fit.residuals(side.covariates) for side, weights, fit in own])
        if self.rows.cluster is not None and scores.size:
            scores = group_sums(scores, self.rows.cluster)
        errors = np.linalg.norm(scores, axis=0)
        # A rare dummy's error rests on a row or two, and is no measure.
        is_measured = self.is_used & (errors**2 > 4 * np.max(scores**2, axis=0))
        return np.divide(np.abs(above - below), errors, out=np.zeros(len(errors)), where=is_measured)

    def jump(self, response: int, name: str) -> Estimates:
        return self.limits(response, ["", ""]).linear([name], np.array([[-1.0, 1.0]]))


def ratio(stages: Estimates) -> Estimates:
    """Of the two jumps. The bias correction is linearised about the conventional ones."""
    reduced, first = stages.by_estimator["conventional"][0].values
    slopes = np.array([[1, -reduced / first]]) / first
    return stages.map(lambda own: own.transform(own.keys[:1], reduced / first + slopes @ own.values, slopes))
