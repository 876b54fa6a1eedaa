"""One outcome's result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

import numpy as np

from ...inference.choices import COVARIANCES
from ...inference.covariance import Clustering, Covariance
from ...inference.effects import InfluenceFunction
from ...inference.intervals import SCALES
from ...inference.survey import SurveyDesign, SurveyStrata, design_of, stratified
from ...record.record import Derivation, FrozenFactor, Member, Profile, Projection, Record
from ...record.timing import Aggregation, CohortPeriod, Timing
from ..values import ValueReader, ValueWriter
from . import calls
from .arrays import ArrayReader, ArrayWriter, Json, read_number, write_number
from .fits import read_fit, write_fit
from .scores import ScoreWriter, read_estimates, write_estimates

# A survey's design.


def write_design(design: SurveyDesign | None, arrays: ArrayWriter) -> Json | None:
    if design is None:
        return None
    strata = design.strata
    return {
        "name": design.name,
        "units_used": design.units_used,
        "strata_used": design.strata_used,
        "strata_with_one_unit": design.lone,
        "labels": () if strata is None else strata.labels,
        "stratum_of_row": arrays.add(None if strata is None else strata.codes),
        "unit_of_position": arrays.add(design.unit),
        "stratum_of_unit": arrays.add(design.stratum),
    }


def read_design(stored: Json, size: int, arrays: ArrayReader) -> SurveyDesign:
    name = str(stored["name"])
    codes = arrays.optional(stored["stratum_of_row"])
    unit = arrays.optional(stored["unit_of_position"])
    stratum = arrays.optional(stored["stratum_of_unit"])
    if size and (codes is None or unit is None or stratum is None or len(unit) != size or unit.max() >= len(stratum)):
        raise ValueError("the rest of it does not agree with the survey's design")
    return SurveyDesign(
        name=name,
        units_used=int(stored["units_used"]),
        strata_used=int(stored["strata_used"]),
        lone=tuple(map(str, stored["strata_with_one_unit"])),
        strata=None if codes is None else SurveyStrata(name, codes, tuple(map(str, stored["labels"]))),
        unit=unit,
        stratum=stratum,
    )


# Effects that are reported in place of a fit's own: contrasts, ratios, projections and combinations.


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


def read_derivation(
    stored: Json, arrays: ArrayReader, scores: Mapping[int, InfluenceFunction], values: ValueReader
) -> Derivation:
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


def write_record(record: Record, arrays: ArrayWriter, scores: ScoreWriter, values: ValueWriter) -> Json:
    derivation = record.derivation
    return {
        **({} if derivation is None else {"derivation": write_derivation(derivation, arrays, scores, values)}),
        "description": calls.write_description(record.description),
        "call": calls.write_call(record.specification, values),
        "frame": None if record.row_map is None else calls.write_frame(record.row_map, arrays, values),
        "observations": record.nobs,
        "rows_used": record.rows_used,
        "rows_lost": calls.write_account(record.account),
        "groups": record.groups,
        "fits": [write_fit(fit, arrays, scores) for fit in record.fits],
        "effects": write_estimates(record.effects, arrays, scores),
        "arm_means": None if record.means is None else write_estimates(record.means, arrays, scores),
        "stages": None if record.stages is None else write_estimates(record.stages, arrays, scores),
        "sample_means": record.sample_means,
        "adoption": None if record.timing is None else _write_timing(record.timing, arrays, scores),
        "aggregation": None if record.aggregation is None else _write_aggregation(record.aggregation),
        "estimator": record.estimator,
        "standard_errors": None if record.covariance is None else _write_covariance(record.covariance, arrays),
        "notices_of_fit": calls.write_notices(record.notices),
        "notices_of_standard_errors": calls.write_notices(record.covariance_notices),
        "notices_of_estimator": calls.write_notices(record.headline_notices),
    }


def read_record(
    stored: Json, arrays: ArrayReader, scores: Mapping[int, InfluenceFunction], values: ValueReader
) -> Record:
    row_map = None if stored["frame"] is None else calls.read_frame(stored["frame"], arrays, values)
    size = 0 if row_map is None else row_map.size
    errors = stored["standard_errors"]
    return Record(
        description=calls.read_description(stored["description"]),
        specification=None if stored["call"] is None else calls.read_call(stored["call"], values),
        row_map=row_map,
        nobs=int(stored["observations"]),
        rows_used=int(stored["rows_used"]),
        account=calls.read_account(stored["rows_lost"]),
        groups=tuple(stored["groups"]),
        fits=tuple(read_fit(fit, arrays, scores) for fit in stored["fits"]),
        effects=read_estimates(stored["effects"], arrays, scores),
        means=None if stored["arm_means"] is None else read_estimates(stored["arm_means"], arrays, scores),
        stages=None if stored["stages"] is None else read_estimates(stored["stages"], arrays, scores),
        sample_means=tuple(map(float, stored.get("sample_means", ()))),
        timing=None if stored["adoption"] is None else _read_timing(stored["adoption"], arrays, scores),
        aggregation=None if stored["aggregation"] is None else _read_aggregation(stored["aggregation"]),
        derivation=read_derivation(stored["derivation"], arrays, scores, values) if "derivation" in stored else None,
        estimator=stored["estimator"],
        covariance=None if errors is None else _read_covariance(errors, size, arrays),
        notices=calls.read_notices(stored["notices_of_fit"]),
        covariance_notices=calls.read_notices(stored["notices_of_standard_errors"]),
        headline_notices=calls.read_notices(stored["notices_of_estimator"]),
    )


def _write_covariance(covariance: Covariance, arrays: ArrayWriter) -> Json:
    ways = [
        {"name": way.name, "count": way.count, "outside_domain": way.outside, "codes": arrays.add(way.codes)}
        for way in covariance.clusterings
    ]
    return {
        "cov_type": covariance.name,
        "clusters": ways,
        "inference": "sample" if covariance.of_sample else "population",
        "survey": write_design(design_of(covariance), arrays),
    }


def _read_covariance(stored: Json, size: int, arrays: ArrayReader) -> Covariance:
    clusterings = tuple(
        Clustering(
            name=way["name"],
            codes=arrays.optional(way["codes"]),
            count=int(way["count"]),
            outside=int(way.get("outside_domain", 0)),
        )
        for way in stored["clusters"]
    )
    if stored.get("survey") is not None:
        return stratified(stored["cov_type"], size, clusterings, read_design(stored["survey"], size, arrays))
    return COVARIANCES[stored["cov_type"]](
        size, clusterings, {"sample": True, "population": False}[stored["inference"]]
    )


def _write_timing(timing: Timing, arrays: ArrayWriter, scores: ScoreWriter) -> Json:
    cells = [
        {
            "cohort": cell.cohort,
            "event_time": float(cell.event),
            "lead": cell.lead,
            "group": cell.group,
            "time": cell.time,
            "period": cell.period,
            "subset": cell.subset,
            "own_arms": list(cell.own_arms),
        }
        for cell in timing.cells
    ]
    return {
        "treatment": timing.treatment,
        "cells": cells,
        "cohort_shares": write_estimates(timing.shares, arrays, scores),
        "anticipation": timing.anticipation,
        "reference_event_time": None if timing.reference_event is None else float(timing.reference_event),
        "treated_units": timing.treated_units,
        "evenly_spaced": timing.is_evenly_spaced,
    }


def _read_timing(stored: Json, arrays: ArrayReader, scores: Mapping[int, InfluenceFunction]) -> Timing:
    cells = tuple(
        CohortPeriod(
            cohort=cell["cohort"],
            event=float(cell["event_time"]),
            lead=int(cell["lead"]),
            group=cell["group"],
            time=str(cell.get("time", "")),
            period=int(cell.get("period", 0)),
            subset=int(cell.get("subset", 0)),
            own_arms=tuple(map(int, cell.get("own_arms", [1]))),
        )
        for cell in stored["cells"]
    )
    reference = stored["reference_event_time"]
    return Timing(
        treatment=stored["treatment"],
        cells=cells,
        shares=read_estimates(stored["cohort_shares"], arrays, scores),
        anticipation=int(stored["anticipation"]),
        reference_event=None if reference is None else float(reference),
        treated_units=int(stored["treated_units"]),
        is_evenly_spaced=bool(stored.get("evenly_spaced", True)),
    )


def _write_aggregation(aggregation: Aggregation) -> Json:
    window = None if aggregation.window is None else [write_number(end) for end in aggregation.window]
    return {"kind": aggregation.kind, "window": window, "balanced": aggregation.balanced}


def _read_aggregation(stored: Json) -> Aggregation:
    balanced = None if stored.get("balanced") is None else float(stored["balanced"])
    if stored["window"] is None:
        return Aggregation(stored["kind"], None, balanced)
    low, high = stored["window"]
    return Aggregation(stored["kind"], (read_number(low, null=-np.inf), read_number(high, null=np.inf)), balanced)
