"""The curved part of a natural cubic spline, and how much of a response it explains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core.matrices import Array

SCREENING_ROWS = 5000


@dataclass(frozen=True)
class Bends:
    """Features that are straight beyond the outer knots, and whose ridge penalty is the spline's roughness."""

    knots: Array
    mixing: Array

    @classmethod
    def fit(cls, values: Array, count: int) -> Bends:
        ordered = np.sort(values)
        distinct = ordered[np.append(True, np.diff(ordered) > 1e-6 * (ordered[-1] - ordered[0]) + 1e-12)]
        knots = distinct[np.linspace(0, len(distinct) - 1, min(count + 2, len(distinct))).round().astype(int)]
        if len(knots) < 3:
            return cls(knots, np.zeros((len(knots), 0)))
        # Each feature's second derivative is a hat function on the knots.
        gaps, inner = np.diff(knots), np.arange(len(knots) - 2)
        hats = np.zeros((len(knots), len(inner)))
        hats[inner, inner], hats[inner + 2, inner] = 1 / gaps[:-1], 1 / gaps[1:]
        hats[inner + 1, inner] = -1 / gaps[:-1] - 1 / gaps[1:]
        roughness = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, -1) + np.diag(gaps[1:-1] / 6, 1)
        return cls(knots, hats @ np.linalg.inv(np.linalg.cholesky(roughness)).T / 12)

    @property
    def width(self) -> int:
        return int(self.mixing.shape[1])

    def __call__(self, values: Array) -> Array:
        distance = np.abs(values[:, None] - self.knots)
        return (distance * distance * distance) @ self.mixing

    def slope(self, values: Array) -> Array:
        offset = values[:, None] - self.knots
        return 3 * (offset * np.abs(offset)) @ self.mixing


@dataclass(frozen=True)
class Curves:
    """The bends of some columns, each less its own straight line."""

    places: Array
    bends: tuple[Bends, ...]
    lines: tuple[Array, ...]

    @classmethod
    def fit(cls, columns: Array, share: Array, places: Array, count: int) -> Curves:
        bends, lines = tuple(Bends.fit(columns[:, place], count) for place in places), []
        for values, one in zip(columns[:, places].T, bends):
            features, centred = one(values), values - share @ values
            slope = (share * centred) @ features / (share @ centred**2 or 1.0)
            lines.append(np.array([share @ features - slope * (share @ values), slope]))
        return cls(places, bends, tuple(lines))

    @property
    def widths(self) -> list[int]:
        return [one.width for one in self.bends]

    def __call__(self, columns: Array) -> Array:
        parts = [
            one(values) - line[0] - values[:, None] * line[1]
            for values, one, line in zip(columns[:, self.places].T, self.bends, self.lines)
        ]
        return np.hstack([columns[:, :0], *parts])


def explained(columns: Array, response: Array, weight: Array) -> tuple[Array, Array]:
    """For each column alone, the response's variance that a line explains, and what a curve adds to that."""
    step = -(-len(columns) // SCREENING_ROWS)
    columns, response, share = columns[::step], response[::step], weight[::step] / weight[::step].sum()
    centred = columns - share @ columns
    scale = np.sqrt(share @ centred**2)
    scaled = centred / np.where(scale > 1e-9, scale, np.inf)
    earlier, gains = [np.ones_like(scaled)], []
    for shape in (scaled, np.hypot(scaled, 0.7), np.tanh(1.5 * scaled), np.exp(-2 * scaled**2)):
        for other in earlier:
            shape = shape - other * (share @ (shape * other))
        size = np.sqrt(share @ shape**2)
        earlier.append(shape / np.where(size > 1e-7, size, np.inf))
        gains.append(((share * response) @ earlier[-1]) ** 2)
    return gains[0], np.sum(gains[1:], axis=0)
