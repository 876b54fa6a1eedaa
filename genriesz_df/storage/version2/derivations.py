"""Effects that are reported in place of a fit's own: contrasts, ratios, projections and combinations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

from ...inference.log_scale import SCALES
from ...inference.scores import Scores
from ...record.derivation import Derivation, FrozenFactor, Member, Profile, Projection
from ..values import ValueReader, ValueWriter
from .arrays import ArrayReader, ArrayWriter
from .effects import read_estimates, write_estimates
from .numbers import Json
from .scores import ScoreWriter


def write_derivation(derivation: Derivation, arrays: ArrayWriter, scores: ScoreWriter, values: ValueWriter) -> Json:
    projection = derivation.projection
    return {
        "method": derivation.method,
        "title": derivation.title,
        "effects": write_estimates(derivation.effects, arrays, scores),
        "scales": derivation.scales,
        "equalities": arrays.add(derivation.equalities),
        "subgroups": [[label, arrays.add(positions)] for label, positions in derivation.subgroups.items()],
        "projection": None if projection is None else _write_projection(projection, arrays, values),
        "is_projected": derivation.is_projected,
        "members": [asdict(member) for member in derivation.members],
    }


def read_derivation(stored: Json, arrays: ArrayReader, scores: Mapping[int, Scores], values: ValueReader) -> Derivation:
    projection = stored["projection"]
    effects = read_estimates(stored["effects"], arrays, scores)
    scales = tuple(stored["scales"])
    if len(scales) not in (0, len(effects.names)) or not set(scales) <= {"", *SCALES}:
        raise ValueError("the rest of it does not agree with the ratios' scales")
    return Derivation(
        method=stored["method"],
        title=stored["title"],
        effects=effects,
        scales=scales,
        equalities=arrays.optional(stored["equalities"]),
        subgroups={label: arrays[positions] for label, positions in stored["subgroups"]},
        projection=None if projection is None else _read_projection(projection, arrays, values),
        is_projected=bool(stored["is_projected"]),
        members=tuple(Member(**member) for member in stored["members"]),
    )


def _write_projection(projection: Projection, arrays: ArrayWriter, values: ValueWriter) -> Json:
    factors = [
        {
            "label": label,
            "state": values.write(factor.state),
            "levels": values.write(factor.levels),
            "width": factor.width,
            "reference": factor.reference,
            "constants": factor.constants,
        }
        for label, factor in projection.factors.items()
    ]
    profiles = [
        {"moderator": name, "values": profile.values, "columns": arrays.add(profile.columns)}
        for name, profile in projection.profiles.items()
    ]
    return {
        "terms": projection.terms,
        "effects": projection.effects,
        "factors": factors,
        "profiles": profiles,
        "ranges": [[name, *ends] for name, ends in projection.ranges.items()],
        "mixes_rows": projection.mixes_rows,
    }


def _read_projection(stored: Json, arrays: ArrayReader, values: ValueReader) -> Projection:
    factors = {
        factor["label"]: FrozenFactor(
            state=values.read(factor["state"]),
            levels=values.read(factor["levels"]),
            width=int(factor["width"]),
            reference=int(factor["reference"]),
            constants=int(factor["constants"]),
        )
        for factor in stored["factors"]
    }
    return Projection(
        terms=stored["terms"],
        effects=tuple(stored["effects"]),
        factors=factors,
        profiles={own["moderator"]: Profile(own["values"], arrays[own["columns"]]) for own in stored["profiles"]},
        ranges={name: (float(low), float(high)) for name, low, high in stored["ranges"]},
        mixes_rows=stored["mixes_rows"],
    )
