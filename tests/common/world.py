"""Simulated people with known potential outcomes, on which every design and every option is tried."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass
class World:
    """An option adds columns and terms, and moves the three arrays so that ignoring it gives a wrong answer.

    `push` is the log odds of treatment, or the mean dose. `level` is the untreated outcome, or its trend in a panel.
    `counts` is each person's weight in the population that the estimate is for.
    """

    random: np.random.Generator
    people: pd.DataFrame
    push: np.ndarray
    level: np.ndarray
    effect: np.ndarray
    counts: np.ndarray
    terms: list = field(default_factory=lambda: ["x"])
    fixed_effects: list = field(default_factory=list)
    keywords: dict = field(default_factory=dict)
    certain: np.ndarray | int = 0  # 1 for those who are treated for certain, and -1 for those who never are
    origin: float = 20.0  # of the level
    drops_certain: bool = False
    spoil: list = field(default_factory=list)  # functions of the finished frame, such as one that makes gaps

    @classmethod
    def of(cls, size, seed):
        random = np.random.default_rng(seed)
        x = random.uniform(-1.7, 1.7, size)
        people = pd.DataFrame({"id": np.arange(size), "x": x, "site": random.integers(60, size=size)})
        return cls(random, people, 0.5 * x, 20 + 1.5 * x, np.ones(size), np.ones(size))

    def __len__(self):
        return len(self.people)

    def coin(self, chance=0.5):
        return (self.random.random(len(self)) < chance).astype(int)

    def noise(self, size=0.5):
        return size * self.random.normal(size=len(self))

    def treat(self):
        treated = self.coin(1 / (1 + np.exp(-self.push)))
        return np.where(self.certain == 0, treated, self.certain == 1)

    def dose(self):
        return self.push + self.noise(1.0)
