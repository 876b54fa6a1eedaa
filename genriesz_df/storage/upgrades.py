"""What earlier formats left out or held otherwise, put right as their files are read."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy import sparse

from ..core.blocks import Blocks
from ..core.matrices import Array, hstack
from ..inference.effects import Estimates, Key
from ..inference.leverage import Leverage
from ..record.fit import Fit
from ..record.record import Record

# Formats 1 and 2 have the effects' names alone, and keep in the call what the description now holds.


def with_keys(record: Record) -> Record:
    """As far as the record's groups and its estimand tell them."""
    derivation = record.derivation
    groups = sorted({*record.groups, *(fit.group for fit in record.fits)} - {""}, key=len)
    traits = record.traits
    of_term = "|".join(traits.terms) or ".*?"
    of_part = f"{traits.axis}=[-+.\\de]+" if traits.axis else ".*" if traits.terms else "|".join(traits.parts)
    parts = re.compile(rf"({of_term})\[({of_part})\]", re.DOTALL)

    def key_of(name: str) -> Key:
        group = next((group for group in reversed(groups) if name.endswith(f"[{group}]")), "")
        name = name.removesuffix(f"[{group}]") if group else name
        if not (of_part and (found := parts.fullmatch(name))):
            return Key(name).within(group)
        return Key(found[1], found[2], float(found[2].partition("=")[2]) if traits.axis else None).within(group)

    def keyed(estimates: Estimates) -> Estimates:
        keys = tuple(map(key_of, estimates.names))
        return estimates.map(lambda effects: replace(effects, keys=keys))

    if derivation is not None and derivation.method != "contrast()":  # whose names are the user's
        derivation = replace(derivation, effects=keyed(derivation.effects))
    description = record.description.with_keywords(record.specification.keywords if record.specification else {})
    return replace(record, effects=keyed(record.effects), derivation=derivation, description=description)


# Format 2 holds the design of a fit with fixed effects as it was fitted, and not as its balance table lists it.


LEAST_ABSORBED = 300  # categories of a C() term


def with_listed_columns(fit: Fit) -> Fit:
    """Less the fixed effects' dummies, which come last, and with those of a C() term that was absorbed."""
    if fit.predictions is None:
        return fit
    (block,) = fit.predictions.collect()
    design = block.rows.columns
    names = fit.columns.names
    level = _absorbed_levels(fit, block.position)
    if level is not None and (start := _start_of_term(fit, level)) is not None:
        dummies = sparse.csr_matrix((np.ones(len(level)), (np.arange(len(level)), level)))
        design = hstack([sparse.csr_matrix(design[:, :start]), dummies, design[:, start:]])
    rows = replace(block.rows, columns=design[:, : len(names)] if design.shape[1] > len(names) else design)
    return replace(fit, rows=Blocks([rows]), predictions=Blocks([replace(block, rows=rows)]))


def _absorbed_levels(fit: Fit, position: Array) -> Array | None:
    """Each row's, as the models' leverage holds them."""
    level = np.full(position.max() + 1, -1)
    for block in fit.scores.blocks.value.collect() if fit.scores else ():
        for term in block.terms:
            if isinstance(term.hat, Leverage) and term.hat.level is not None:
                level[block.position[term.rows]] = term.hat.level
    return level[position] if level[position].min() >= 0 else None


def _start_of_term(fit: Fit, level: Array) -> int | None:
    """The first column of the term whose categories have the levels' shares, or None if they are a fixed effect's."""
    shares = np.bincount(level, fit.held_rows()[0].weight) / fit.total
    means = fit.columns.before.overall_mean
    start = 0
    for _, columns in groupby(fit.columns.names, key=lambda name: name.partition("[")[0]):
        width = len(list(columns))
        if LEAST_ABSORBED <= width == len(shares) and np.allclose(means[start : start + width], shares):
            return start
        start += width
    return None
