"""What was asked for, of which frame, and what the user was told."""

from __future__ import annotations

from collections.abc import Iterable

from ... import messages
from ...core.notices import Notice
from ...data.frames.rows import DroppedRows, RowMap
from ...record.record import Description, RowAccount, Specification
from ..values import ValueReader, ValueWriter, is_plain
from .arrays import ArrayReader, ArrayWriter, Json


def write_description(description: Description) -> Json:
    return {
        "estimand": description.estimand,
        "formula": description.formula,
        "outcome": description.outcome,
        "treatment": description.treatment,
        "arms": description.arms,
        "generator": description.generator,
        "weighting": description.weighting,
        "basis": description.basis,
        "outcome_model": description.outcome_model,
        "cross_fitting": description.cross_fitting,
        "sampling_weights": description.sampling_weights,
        "fixed_effects": description.fixed_effects,
        "unit": description.unit,
        "regression": description.regression,
    }


def read_description(stored: Json) -> Description:
    return Description(
        estimand=stored["estimand"],
        formula=stored["formula"],
        outcome=stored["outcome"],
        treatment=stored["treatment"],
        arms=tuple(stored["arms"]),
        generator=stored["generator"],
        weighting=stored["weighting"],
        basis=stored["basis"],
        outcome_model=stored["outcome_model"],
        cross_fitting=stored["cross_fitting"],
        sampling_weights=stored["sampling_weights"],
        fixed_effects=tuple(stored["fixed_effects"]),
        unit=stored["unit"],
        regression=stored.get("regression", ""),
    )


def write_call(specification: Specification | None, values: ValueWriter) -> Json | None:
    """A call that holds a function or a model is left out. Only a benchmark needs it, and that says so."""
    if specification is None or not is_plain(specification.keywords):
        return None
    return {
        "function": specification.function,
        "formula": specification.formula,
        "keywords": {name: values.write(value) for name, value in specification.keywords.items()},
        "outcome_place": specification.outcome,
    }


def read_call(stored: Json, values: ValueReader) -> Specification:
    return Specification(
        function=stored["function"],
        formula=stored["formula"],
        keywords={name: values.read(value) for name, value in stored["keywords"].items()},
        outcome=int(stored["outcome_place"]),
    )


def write_frame(row_map: RowMap, arrays: ArrayWriter, values: ValueWriter) -> Json:
    return {
        "index": values.write(row_map.index),
        "checksums": row_map.checksums,
        "unit": arrays.add(row_map.owner),
        "period": arrays.add(row_map.period),
        "target_rows": row_map.appended,
        "target_columns": row_map.target_columns,
        "zero_weight_rows": arrays.add(row_map.unweighted),
    }


def read_frame(stored: Json, arrays: ArrayReader, values: ValueReader) -> RowMap:
    return RowMap(
        index=values.read(stored["index"]),
        checksums=dict(stored["checksums"]),
        owner=arrays.optional(stored["unit"]),
        period=arrays.optional(stored["period"]),
        appended=int(stored.get("target_rows", 0)),
        target_columns=tuple(map(str, stored.get("target_columns", ()))),
        unweighted=arrays.optional(stored.get("zero_weight_rows")),
    )


def write_account(account: RowAccount) -> Json:
    missing = account.missing
    return {
        "given": missing.rows,
        "incomplete": missing.incomplete,
        "zero_weight": missing.unweighted,
        "missing_by_column": missing.by_column,
        "missing_by_arm": missing.by_arm,
        "filled_by_column": account.filled,
        "left_out_by_reason": account.left_out,
        "left_out_for_overlap": account.restricted,
        "dropped_for_overlap": sorted(account.dropped_parts),
        "trim": account.trim,
        "extrapolated": account.extrapolated,
    }


def read_account(stored: Json) -> RowAccount:
    missing = DroppedRows(
        rows=int(stored["given"]),
        incomplete=int(stored["incomplete"]),
        unweighted=int(stored["zero_weight"]),
        by_column=dict(stored["missing_by_column"]),
        by_arm={arm: (int(lost), int(given)) for arm, (lost, given) in stored["missing_by_arm"].items()},
    )
    trim = stored["trim"]
    return RowAccount(
        missing=missing,
        filled=dict(stored["filled_by_column"]),
        left_out=dict(stored["left_out_by_reason"]),
        restricted=int(stored["left_out_for_overlap"]),
        dropped_parts=frozenset(stored["dropped_for_overlap"]),
        trim=None if trim is None else (float(trim[0]), float(trim[1])),
        extrapolated=bool(stored.get("extrapolated", False)),
    )


def write_notices(notices: Iterable[Notice]) -> list[Json]:
    return [_write_notice(notice) for notice in notices]


def _write_notice(notice: Notice) -> Json:
    """The second wording lets a loaded result be saved again without its rows."""
    stored = {"is_warning": notice.is_warning, "text": str(notice)}
    discreet = str(messages.without_examples(notice))
    return stored if discreet == stored["text"] else stored | {"text_without_rows": discreet}


def read_notices(stored: list[Json]) -> tuple[Notice, ...]:
    return tuple(
        (messages.worded_caution if notice["is_warning"] else messages.worded_note)(
            notice["text"], notice.get("text_without_rows", "")
        )
        for notice in stored
    )
