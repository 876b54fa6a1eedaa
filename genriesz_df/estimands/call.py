"""A call's formula, data and options, bound together for an estimand to read."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.errors import DataError, FormulaError, GRRError, shown
from ..core.matrices import Array
from ..core.notices import Log
from ..engine.options import Options
from ..formula.binding import bind
from ..formula.encoding import Term
from ..formula.expressions import Expression
from ..formula.model import Model, bind_model, columns_of
from ..formula.parts import Formula, parse_design_formula, parse_formula
from ..formula.syntax import display, mask, mask_names
from ..frames.columns import is_numeric
from ..frames.dropped_rows import DroppedRows
from ..frames.groupings import Grouping, group_keys
from ..frames.reader import Column, Reader
from ..frames.sources import empty_frame_of, is_partitioned
from ..record.description import RowAccount, Specification
from ..samples.arms import Arms, read_arms, read_two_arms
from ..samples.first_pass import read_partitioned
from ..samples.sample import Sample
from ..samples.selection import Roles, Selection, read_sample
from .surveys import within_strata

Parser = Callable[[str, Container[str]], Formula]


@dataclass(frozen=True)
class Call:
    """`outcomes` holds the places in the formula of some outcomes that share their rows, and none for weights alone.

    `without` and `rows` narrow the call, for a sensitivity benchmark.
    """

    specification: Specification
    data: Any
    scope: Mapping[str, Any]
    options: Options
    log: Log
    outcomes: tuple[int, ...]
    without: Sequence[str] = ()
    rows: Array | None = None
    parse: Parser | None = None  # for an estimand whose formula has a form of its own

    @cached_property
    def reader(self) -> Reader:
        frame = empty_frame_of(self.data) if is_partitioned(self.data) else self.data
        return Reader(frame, self.scope, self.log, is_trusted=self.specification.is_trusted)

    @cached_property
    def formula(self) -> Formula:
        parse = self.parse or (parse_formula if self.outcomes else parse_design_formula)
        return parse(self.specification.formula, self.reader.names)

    @cached_property
    def grouping(self) -> Grouping | None:
        return None if self.options["by"] is None else Grouping.read(self.reader, self.options["by"])

    @cached_property
    def roles(self) -> Roles:
        """The columns that the shared keywords name."""
        options = self.options

        def named(keyword: str, value: Any) -> str | None:
            return None if value is None else self.reader.name_of(keyword, value)

        strata = named("survey_strata", options["survey_strata"])
        clusters = [self.reader.name_of("cluster" + "2" * way, one) for way, one in enumerate(options.clusters)]
        return Roles(
            clusters=tuple(name if strata is None else within_strata(self.reader, name, strata) for name in clusters),
            strata=strata,
            weights=named("weights", options["weights"]),
            fold=named("folds", options.fold_column),
            by=self.grouping.name if self.grouping else None,
            by_columns=self.grouping.columns if self.grouping else (),
            missing=options["missing"],
        )

    def expression(self, keyword: str, value: Any, as_labels: bool = False) -> Expression:
        """An estimand's own keyword that takes a column's name, an array, or an expression such as 'np.log(y0)'."""
        reader = self.reader
        if isinstance(value, str) and value not in reader.names and "(" in value:
            return bind(mask_names(value, reader.names).strip(), reader, as_labels)
        name = reader.name_of(keyword, value)
        return Expression(name.rstrip("="), {"_": Column(name, as_labels)})

    def select(
        self,
        discrete: bool,
        others: Sequence[Column] = (),
        taken: Sequence[str] = (),
        reader: Reader | None = None,
        expressions: Sequence[Expression] = (),
    ) -> Selection:
        """`others` are the estimand's own columns, which a row needs; `taken` only stay out of '.'.

        A row needs the columns of the estimand's own `expressions` too.
        """
        options = self.options
        reader = reader or self.reader
        roles = replace(self.roles, others=(*others, *columns_of(expressions)), expressions=tuple(expressions))
        given = (
            *options.clusters,
            options["weights"],
            options.fold_column,
            *group_keys(options["by"], reader),
            options["survey_strata"],
        )
        taken = [*taken, *(way for way in options.clusters if isinstance(way, str))]
        spoken_for = {*roles.names, *taken, *(value.name for value in given if hasattr(value, "iloc"))}
        outcome_terms = options["outcome_basis"] if isinstance(options["outcome_basis"], str) else None
        model = bind_model(self.formula, reader, spoken_for, discrete, options["interact"], outcome_terms)
        for name in roles.by_columns:
            if model.treatment.names == {name}:
                raise GRRError(f"by={name!r} is the treatment itself. Name a covariate that splits the sample.")
        identifiers = {"cluster": options.clusters, "survey_strata": [options["survey_strata"]]}
        identifiers["unit"] = [self.specification.keywords.get("unit")]
        for keyword, values in identifiers.items():
            names = [value if isinstance(value, str) else getattr(value, "name", None) for value in values]
            check_identifier_is_no_slope(model, reader, keyword, names)
        check_no_product_of_codes(model, reader)
        model = replace(model, outcomes=tuple(model.outcomes[place] for place in self.outcomes))
        return Selection(reader, model.without(self.without), roles, self.rows)

    def two_arms(self, sample: Sample, control: Any, treated: Any) -> tuple[Sample, Arms, RowAccount]:
        """The rows of the two arms, with their codes. Where both are named, those of any other arm are left out."""
        treatment = sample.model.treatment
        account = RowAccount()
        if control is not None and treated is not None:
            every = read_arms(treatment, sample.treatment, control, treated)
            kept = np.flatnonzero(np.isin(every.codes(sample.treatment), (0, every.treated or 1)))
            if len(kept) < len(sample):
                account = RowAccount(left_out={"in other arms": len(sample) - len(kept)})
                sample = sample.take(kept)
        arms = read_two_arms(treatment, sample.treatment, control, treated)
        return sample.with_arms(arms.codes), arms, account

    def cross_section(
        self, selection: Selection, discrete: bool, taken: Sequence[str] = ()
    ) -> tuple[Sample, DroppedRows]:
        """The complete rows, and the account of the others. `taken` is as the selection was made with."""
        if is_partitioned(self.data):
            roles = selection.roles

            def rebind(reader: Reader) -> Selection:
                return Selection(reader, self.select(discrete, roles.others, taken, reader).model, roles)

            sample, dropped = read_partitioned(self.data, selection, rebind)
        else:
            sample, dropped = read_sample(selection)
        for outcome, values in zip(sample.model.outcomes, sample.responses.T):
            check_varies(outcome.label, values)
        return sample, dropped


def check_identifier_is_no_slope(model: Model, reader: Reader, keyword: str, names: Sequence[Any]) -> None:
    """In fixest, what follows the one '|' is a fixed effect."""
    for term in model.terms:
        found = _codes_in(term, reader, names)
        # Of two ways of clustering, one is often the year, which is an amount in C(state):year.
        if not found or (len(term.factors) > 1 and len(found) < len(names)):
            continue
        name = display(mask(found[0]))
        covariates = [one.label for one in model.terms if one is not term]
        effects = [*(effect.label for effect in model.fixed_effects), name]
        written = (" + ".join(covariates) or "1") if len(covariates) < 5 else "..."
        way_out = f"For fixed effects, write '... ~ {model.treatment.label} | {written} | {' + '.join(effects)}'"
        if len(term.factors) > 1:
            way_out = f"For a slope in each of its values, write C({name}) in {term.label}"
        elif keyword == "unit":
            way_out = "Take it out, with any dummies of time: differencing removes their effects"
        raise FormulaError(
            f"{name} is the identifier in {keyword}=, and among the covariates it would get one slope, as an amount "
            f"does. {way_out}. If it is an amount, write I({name})."
        )


def check_no_product_of_codes(model: Model, reader: Reader) -> None:
    """In state:year, either may be meant as a category, and hardly both as amounts."""
    names = [effect.label for effect in model.fixed_effects]
    for term in model.terms:
        if len(term.factors) > 1 and len(found := _codes_in(term, reader, names)) > 1:
            one, other = (display(mask(name)) for name in found[:2])
            raise FormulaError(
                f"{term.label} multiplies the codes of two fixed effects. Write C({one}):{other} for a slope in "
                f"each {one}, or {one}^{other} among the fixed effects. If both are amounts, write I({one} * {other})."
            )


def _codes_in(term: Term, reader: Reader, names: Sequence[Any]) -> list[str]:
    """Those of the named columns that hold whole numbers, and that the term takes as amounts."""
    bare = [one.label for one in term.factors if one.code is None and not one.categorical and one.label in names]
    values = {name: reader.read(Column(name)) for name in bare}
    return [name for name, own in values.items() if is_numeric(own) and not (own % 1 > 0).any()]


def check_varies(label: str, outcome: Array) -> None:
    if len(outcome) > 1 and outcome.min() == outcome.max():
        raise DataError(
            f"The outcome {label} is {shown(outcome[0])} on every row used, so there is no effect to estimate. Check "
            "the column and the selection of rows."
        )
