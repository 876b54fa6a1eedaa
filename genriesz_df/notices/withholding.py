"""A notice as a file without rows holds it: with its counts, and without the labels and values that it quotes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ..core.errors import counted
from .base import Caution, Notice, WordedCaution, WordedNote
from .columns import CodeReadAsNumbers, MarksReadAsMissing, NearDuplicateLabels, RoundedLabels
from .derived import PredictedOutsideRange
from .experiments import ImpossibleComplierMean, NoDifference, StrayTreatmentValue
from .merging import ForOutcome, InParts
from .overlap import CellsLeftOut, GroupsLeftOut, PopulationKept, PopulationNarrowed
from .panels import CrossingUnits, StrandedUnits, UnitsLeftOut
from .populations import InTarget, LoneUnits
from .rows import ShiftedColumns
from .terms import ComparedWithAbsentLabels
from .time import CohortBetweenPeriods

WITHHELD = "[withheld]"

# The fields that quote the data. A `cause` is the text of an error, which may quote anything.
EXAMPLES: dict[type[Notice], tuple[str, ...]] = {
    CellsLeftOut: ("cause",),
    CodeReadAsNumbers: ("example",),
    CohortBetweenPeriods: ("values",),
    ComparedWithAbsentLabels: ("levels",),
    CrossingUnits: ("units",),
    GroupsLeftOut: ("groups", "cause"),
    ImpossibleComplierMean: ("low", "high"),
    LoneUnits: ("strata",),
    MarksReadAsMissing: ("marks",),
    NearDuplicateLabels: ("labels",),
    NoDifference: ("cause",),
    PredictedOutsideRange: ("low", "high"),
    RoundedLabels: ("largest",),
    ShiftedColumns: ("index_value",),
    StrandedUnits: ("units",),
    StrayTreatmentValue: ("value",),
    UnitsLeftOut: ("units",),
}


class _Withheld:
    """Stands for a label or a number, however that is formatted."""

    def __repr__(self) -> str:
        return WITHHELD

    def __format__(self, specification: str) -> str:
        return repr(self)


@dataclass(frozen=True)
class FormatOneCaution(WordedCaution):
    """Format 1 does not say which of a warning's words are examples."""


@dataclass(frozen=True)
class ExamplesKept(Caution):
    def __str__(self) -> str:
        return (
            "This result comes from a file of format 1, whose warnings are saved word for word, and may quote labels "
            "or values of the data. Read diagnostics.warnings before you share the file, or fit again."
        )


@dataclass(frozen=True)
class SmallCellsWithheld(Caution):
    balance_rows: int
    arm_means: int
    fewest: int

    def __str__(self) -> str:
        counts = {"balance row": self.balance_rows, "arm mean": self.arm_means}
        what = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
        return f"The file without rows withholds {what}, which would tell of fewer than {self.fewest} observations."


def without_examples(notice: Notice) -> Notice:
    if isinstance(notice, (InParts, ForOutcome, InTarget)):
        return replace(notice, notice=without_examples(notice.notice))
    if isinstance(notice, (WordedCaution, WordedNote)):
        return type(notice)(notice.text_without_rows or notice.text)
    if isinstance(notice, (PopulationKept, PopulationNarrowed)) and not notice.restriction.keyword.startswith("trim="):
        return replace(notice, restriction=replace(notice.restriction, what="levels or categories that lack an arm"))
    facts: Any = notice
    withheld = {name: _withheld(getattr(notice, name)) for name in EXAMPLES.get(type(notice), ())}
    return replace(facts, **withheld) if withheld else notice


def _withheld(example: Any) -> Any:
    """A tuple keeps its length, which is the count that the notice gives."""
    return (_Withheld(),) * len(example) if isinstance(example, tuple) else _Withheld()
