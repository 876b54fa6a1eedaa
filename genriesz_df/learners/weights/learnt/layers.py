"""Several small torch networks that run as one, and the steps that train them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ....core.errors import require
from ....core.matrices import Array
from ....core.progress import pulse

FAR = 4.0  # standard deviations, toward which outlying values are bent
KNOTS = (-1.0, -0.5, 0.0, 0.5, 1.0)  # in standard deviations
STEEPNESS = 6.0
INPUTS_PER_COLUMN = 1 + len(KNOTS)
CHUNK_ROWS = 8192
DECAY = 1.0
SPARSITY = 0.45  # an input's weight stays at zero unless its gradient has this ratio of signal to noise
AVERAGING = 0.2


@dataclass(frozen=True)
class Layers:
    """`members` networks with these `sizes`, from the inputs to the heads. Each has one row of parameters.

    Nothing here draws from torch's random state, or depends on its default type or device.
    """

    members: int
    sizes: tuple[int, ...]

    @property
    def torch(self) -> Any:
        return require("torch", "torch", "RieszNet")

    def initial(self, random: np.random.Generator) -> Array:
        """The heads start at zero, so that training starts from the linear fit."""
        parts = []
        for inputs, outputs in pairwise(self.sizes[:-1]):
            parts.append(random.normal(0, inputs**-0.5, (self.members, outputs * inputs)))
            parts.append(random.normal(0, 0.5, (self.members, outputs)))
        parts.append(np.zeros((self.members, (self.sizes[-2] + 1) * self.sizes[-1])))
        return np.hstack(parts).astype(np.float32)

    def decays(self) -> tuple[Array, Array]:
        """For each parameter, the share of it and the amount that a step of size one takes away."""
        counts = self._counts()
        place = np.repeat(np.arange(len(counts)), counts)
        return (DECAY * (place % 2 == 0)).astype(np.float32), (SPARSITY * (place == 0)).astype(np.float32)

    def outputs(self, parameters: Array, columns: Array) -> Array:
        """By member, head and row."""
        found = np.empty((self.members, self.sizes[-1], len(columns)))
        for first in range(0, len(columns), CHUNK_ROWS):
            pulse()
            part = slice(first, first + CHUNK_ROWS)
            found[..., part] = self._forward(self.torch.from_numpy(parameters), columns[part]).numpy()
        return found

    def gradient(self, parameters: Array, columns: Array, slopes: Callable[[Array], Array]) -> Array:
        """Of a loss that has these `slopes` in the outputs. It is computed outside torch, so any generator will do."""
        with self.torch.inference_mode(False), self.torch.enable_grad():
            leaf = self.torch.from_numpy(parameters).requires_grad_()
            outputs = self._forward(leaf, columns)
            given = self.torch.from_numpy(slopes(outputs.detach().numpy().astype(float)).astype(np.float32))
            (outputs * given).sum().backward()  # backward(given) would first spend seconds on imports
        return leaf.grad.numpy()

    def _counts(self) -> list[int]:
        return [count for inputs, outputs in pairwise(self.sizes) for count in (outputs * inputs, outputs)]

    def _forward(self, parameters: Any, columns: Array) -> Any:
        values = self.torch.from_numpy(_inputs(columns)).expand(self.members, -1, -1)
        parts = parameters.split(self._counts(), dim=1)
        for place, (matrix, bias) in enumerate(zip(parts[::2], parts[1::2])):
            values = self.torch.relu(values) if place else values
            values = self.torch.baddbmm(bias.unsqueeze(2), matrix.reshape(self.members, bias.shape[1], -1), values)
        return values


def _inputs(columns: Array) -> Array:
    """A row for each column, and for a soft step at each knot: a network is slow to build steps of its own."""
    own = columns.T.astype(np.float32)
    return np.vstack([FAR * np.tanh(own / FAR), *(np.tanh(STEEPNESS * (own - knot)) for knot in KNOTS)])


class Adam:
    """Adam with decoupled decay, and a running `average` of its path. torch's own takes seconds to load."""

    def __init__(self, parameters: Array, decays: tuple[Array, Array]) -> None:
        self.parameters = parameters
        self.average = parameters
        self._decays = decays
        self._mean = np.zeros_like(parameters)
        self._square = np.zeros_like(parameters)
        self._steps = 0

    def step(self, gradient: Array, rate: float) -> None:
        self._steps += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.01 * (gradient**2 - self._square)
        spread = np.sqrt(self._square / (1 - 0.99**self._steps)) + 1e-8
        share, amount = self._decays
        moved = self.parameters * (1 - rate * share) - rate / (1 - 0.9**self._steps) * self._mean / spread
        self.parameters = moved - np.clip(moved, -rate * amount, rate * amount)
        self.average = self.average + AVERAGING * (self.parameters - self.average)
