"""The bandwidths that minimise the jump's mean squared error: by plug-in, or at worst under a bound on curvature."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.blocks import take
from ...core.errors import DataError
from ...core.matrices import Array, group_sums
from .local import Observations, Polynomial, common_slopes, kernel_weights

NORMAL_REFERENCE = {"triangular": 2.576, "uniform": 1.843, "epanechnikov": 2.34}
NEIGHBOURS = 3
MANY_TIES = 0.2  # of a side's rows
PILOT_VALUES = 10  # that a pilot holds on each side, where rows are tied
BEYOND = 1 + 1e-8  # so that a kernel gives weight to the last value


@dataclass(frozen=True)
class Side:
    """Its rows from the cutoff outwards, with the `starts` of each distinct value of the running variable."""

    rows: Observations
    starts: Array

    @classmethod
    def of(cls, rows: Observations) -> Side:
        rows = take(rows, np.argsort(np.abs(rows.distance)))
        return cls(rows, np.flatnonzero(np.diff(rows.distance, prepend=np.nan)))

    @cached_property
    def values(self) -> Array:
        return np.abs(self.rows.distance[self.starts])

    @property
    def has_ties(self) -> bool:
        return len(self.starts) <= (1 - MANY_TIES) * len(self.rows)

    def holding(self, count: int) -> float:
        """The least width with so many values, or with all."""
        return float(self.values[:count][-1] * BEYOND)

    def window(self, width: float, kernel: str) -> Side:
        count = int(
            np.count_nonzero(kernel_weights(self.values[: self.values.searchsorted(width * BEYOND)], width, kernel))
        )
        stop = self.starts[count] if count < len(self.starts) else len(self.rows)
        return Side(take(self.rows, slice(0, stop)), self.starts[:count])

    def from_neighbours(self, response: Array) -> Array:
        """Residuals that no fit's bias enters: from the mean of the nearest other rows, with all that are as near."""
        counts = np.diff(self.starts, append=len(response))
        sums = np.add.reduceat(response, self.starts)
        values = np.concatenate([[-np.inf], self.values, [np.inf]])
        own = np.arange(1, len(values) - 1)
        low, high, rows, totals = own.copy(), own.copy(), counts.copy(), sums.copy()
        for _ in range(NEIGHBOURS):
            below, above = self.values - values[low - 1], values[high + 1] - self.values
            is_short = (rows <= NEIGHBOURS) & np.isfinite(np.minimum(below, above))
            for end, step, is_nearer in ((low, -1, below <= above * BEYOND), (high, 1, above <= below * BEYOND)):
                moves = np.flatnonzero(is_short & is_nearer)
                end[moves] += step
                rows[moves] += counts[end[moves] - 1]
                totals[moves] += sums[end[moves] - 1]
        others = np.repeat(rows - 1, counts)
        return np.sqrt(others / (others + 1)) * (response - (np.repeat(totals, counts) - response) / others)

    def variance(self, fit: Polynomial, power: int, response: Array) -> float:
        """Of a coefficient."""
        weights, cluster = fit.weights(power), self.rows.cluster
        if cluster is None:
            return float(np.sum((weights * self.from_neighbours(response)) ** 2))
        totals = group_sums((weights * fit.residuals(response))[:, None], cluster)
        rows, count = len(response), len(totals)
        return float(np.sum(totals**2) * count / max(1, count - 1) * (rows - 1) / max(1, rows - len(fit.root)))


@dataclass(frozen=True)
class Sides:
    both: tuple[Side, ...]
    kernel: str

    @classmethod
    def of(cls, rows: Observations, kernel: str) -> Sides:
        return cls(tuple(map(Side.of, rows.sides)), kernel)

    @property
    def fewest_values(self) -> int:
        return min(len(side.values) for side in self.both)

    @property
    def widest(self) -> float:
        return float(max(side.values[-1] for side in self.both))

    def bounded(self, width: float, values: int) -> float:
        """Within the data, but with so many values on each side."""
        return max(min(width, self.widest), *(side.holding(values) for side in self.both))

    def for_pilot(self, width: float, degree: int) -> float:
        return self.bounded(width, max(degree + 2, PILOT_VALUES * any(side.has_ties for side in self.both)))

    def pilot(self, degree: int) -> float:
        """By the normal reference rule. Tied rows count once."""
        distance = np.concatenate([side.rows.distance for side in self.both])
        quartiles = np.quantile(distance, [0.25, 0.75], method="averaged_inverted_cdf")
        spread = min(distance.std(ddof=1), np.ptp(quartiles) / 1.349)
        count = sum(len(side.values) for side in self.both)
        return self.for_pilot(NORMAL_REFERENCE[self.kernel] * spread * count**-0.2, degree)

    def fitted(self, side: Side, degree: int, width: float) -> tuple[Side, Polynomial]:
        own = side.window(width, self.kernel)
        return own, Polynomial.of(own.rows.distance, own.rows.weight, degree, width, self.kernel)

    # The plug-in rule of Calonico, Cattaneo and Farrell (2020).

    def plug_in(self, degree: int) -> tuple[float, float]:
        """Each step takes the bandwidth of its bias from the one before."""
        if self.fewest_values < degree + 4:
            raise DataError(
                f"A bandwidth cannot be chosen from the {self.fewest_values} values that the running variable has on "
                "one side. Pass bandwidth=, or smoothness= for an interval that allows for so few."
            )
        pilot = self.pilot(degree + 2)
        sharp = self._without_constant_take_up()
        whole = [side.holding(len(side.values)) for side in self.both]
        first = self.for_pilot(sharp._best(degree + 2, degree + 2, pilot, whole, is_regularised=False), degree + 2)
        bias = self.bounded(sharp._best(degree + 1, degree + 1, pilot, [first] * 2), degree + 3)
        return self.bounded(sharp._best(degree, 0, pilot, [bias] * 2), degree + 2), bias

    def _without_constant_take_up(self) -> Sides:
        """Where one side's take-up does not vary, the bandwidths are those of the reduced form."""
        if all(np.ptp(side.rows.responses[:, -1]) > 0 for side in self.both):
            return self
        both = (replace(side, rows=replace(side.rows, responses=side.rows.responses[:, :1])) for side in self.both)
        return replace(self, both=tuple(both))

    def _best(self, degree: int, power: int, pilot: float, widths: list[float], is_regularised: bool = True) -> float:
        """For the jump in the coefficient of a power. The bias's own variance keeps it from being taken for zero."""
        variance = noise = 0.0
        biases = []
        for side, width in zip(self.both, widths):
            near, fit = self.fitted(side, degree, pilot)
            combination = _combination([near.rows], [fit], [fit.weights(power)])
            variance += near.variance(fit, power, _combined(near.rows, combination))
            left = fit.weights(power) @ near.rows.distance ** (degree + 1) / pilot ** (degree + 1 - power)
            far, higher = self.fitted(side, degree + 1, width)
            response = _combined(far.rows, combination)
            biases.append(left * higher.weights(degree + 1) @ response)
            noise += 3 * left**2 * far.variance(higher, degree + 1, response) if is_regularised else 0
        variance *= (2 * power + 1) * pilot ** (2 * power + 1)
        squared_bias = 2 * (degree + 1 - power) * ((biases[1] - biases[0]) ** 2 + noise)
        return float((variance / squared_bias) ** (1 / (2 * degree + 3))) if squared_bias and variance else np.inf

    # Under a bound on the second derivative (Armstrong and Kolesár, 2020).

    def curvatures(self) -> list[float]:
        """Their rule of thumb, for each response: the largest second derivative of a quartic on either side."""
        if self.fewest_values < 5:
            raise DataError(
                f"The rule of thumb for smoothness needs five values of the running variable on each side, and one has "
                f"{self.fewest_values}. Pass smoothness=, your own bound on the outcome's second derivative."
            )
        fits = [
            Polynomial.of(side.rows.distance, side.rows.weight, 4, side.values[-1], "uniform") for side in self.both
        ]
        slopes = common_slopes([side.rows for side in self.both], fits)[0]
        largest = []
        for side, fit in zip(self.both, fits):
            coefficients = fit.coefficients(side.rows.responses - side.rows.covariates @ slopes)
            grid = np.linspace(fit.powers[0, 1], fit.powers[-1, 1], 501)
            second = np.vander(grid, 3, True) @ (coefficients[2:] * [[2], [6], [12]])
            largest.append(np.abs(second).max(axis=0) / fit.width**2)
        return np.max(largest, axis=0).tolist()

    def minimax(self, smoothness: tuple[float, ...]) -> float:
        """Of a local line. The noise on each side is measured at the pilot bandwidth."""
        from scipy.optimize import minimize_scalar

        near, fits = zip(*(self.fitted(side, 1, self.pilot(1)) for side in self.both))
        jump = [-fits[0].weights(0), fits[1].weights(0)]
        combination = _combination([own.rows for own in near], list(fits), jump)
        bound = np.abs(combination[: len(smoothness)]) @ smoothness
        noise = [
            own.variance(fit, 0, _combined(own.rows, combination)) / np.sum(weights**2)
            for own, fit, weights in zip(near, fits, jump)
        ]
        cells = [_by_value(side) for side in self.both]

        def error(log_width: float) -> float:
            bias = variance = 0.0
            for (values, weight, squares), size in zip(cells, noise):
                stop = values.searchsorted(np.exp(log_width) * BEYOND)
                weights = Polynomial.of(values[:stop], weight[:stop], 1, np.exp(log_width), self.kernel).weights(0)
                bias += bound / 2 * abs(weights @ values[:stop] ** 2)
                variance += size * (weights / weight[:stop]) ** 2 @ squares[:stop]
            return bias**2 + variance

        # A side needs two values for its line, and rows to spare for its noise.
        least = max(side.holding(max(2, int(side.starts.searchsorted(2 * NEIGHBOURS)))) for side in self.both) * 1.01
        grid = np.linspace(np.log(least), np.log(max(least, self.widest) * BEYOND), 30)
        best = int(np.argmin([error(own) for own in grid]))
        ends = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        return float(np.exp(minimize_scalar(error, bounds=ends, method="bounded", options={"xatol": 1e-7}).x))


def _by_value(side: Side) -> tuple[Array, Array, Array]:
    weight = side.rows.weight
    return side.values, np.add.reduceat(weight, side.starts), np.add.reduceat(weight**2, side.starts)


def _combination(sides: list[Observations], fits: list[Polynomial], weights: list[Array]) -> Array:
    """Of the responses and then the covariates: the one whose estimate is, to first order, that of the effect."""
    slopes = common_slopes(sides, fits)[0]
    of_responses = np.ones(1)
    if slopes.shape[1] > 1:
        by_side = [own @ (rows.responses - rows.covariates @ slopes) for own, rows in zip(weights, sides)]
        reduced, first = np.sum(by_side, axis=0)
        of_responses = np.array([1, -reduced / first]) / first if abs(first) > 1e-100 else np.array([1.0, 0.0])
    return np.concatenate([of_responses, -slopes @ of_responses])


def _combined(rows: Observations, combination: Array) -> Array:
    count = rows.responses.shape[1]
    return rows.responses @ combination[:count] + rows.covariates @ combination[count:]
