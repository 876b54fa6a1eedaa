"""A survey's design."""

from __future__ import annotations

from ...inference.survey import Strata, SurveyDesign
from .arrays import ArrayReader, ArrayWriter
from .numbers import Json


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
        strata=None if codes is None else Strata(name, codes, tuple(map(str, stored["labels"]))),
        unit=unit,
        stratum=stratum,
    )
