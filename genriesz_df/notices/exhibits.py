"""What a table or a plot could not show as it was asked to."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.errors import listed
from .base import Caution


@dataclass(frozen=True)
class UnlikeContrasts(Caution):
    """Two columns, numbered from 1, whose entries in one row are measured against different levels."""

    row: str
    column: int
    other_column: int
    treatment: str
    control: str

    def __str__(self) -> str:
        return (
            f"Column ({self.column}) compares with {self.treatment}={self.control}, and column ({self.other_column}) "
            f"with another value, so their row {self.row} holds different contrasts. Give both the same "
            "reference level."
        )


@dataclass(frozen=True)
class MissingGlyphs(Caution):
    characters: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"pdflatex has no glyph for {listed(self.characters)}, and will print code points such as [U+4E2D]. "
            "Compile with XeLaTeX or LuaLaTeX and a font that has them, or give grr.table other labels=."
        )


@dataclass(frozen=True)
class UnmarkedTerms(Caution):
    terms: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The plot has no mark for {listed(self.terms)}, whose standardised difference is not finite. "
            "See balance()."
        )
