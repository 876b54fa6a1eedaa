"""What a table or a plot could not show as it was asked to."""

from __future__ import annotations

from ..core.errors import listed
from ..core.notices import warning


@warning()
def unlike_contrasts(row: str, column: int, other_column: int, treatment: str, control: str) -> str:
    """Two columns, numbered from 1, whose entries in one row are measured against different levels."""
    return (
        f"Column ({column}) compares with {treatment}={control}, and column ({other_column}) "
        f"with another value, so their row {row} holds different contrasts. Give both the same "
        "reference level."
    )


@warning()
def missing_glyphs(characters: tuple[str, ...]) -> str:
    return (
        f"pdflatex has no glyph for {listed(characters)}, and will print code points such as [U+4E2D]. "
        "Compile with XeLaTeX or LuaLaTeX and a font that has them, or give grr.table other labels=."
    )


@warning()
def unmarked_terms(terms: tuple[str, ...]) -> str:
    return f"The plot has no mark for {listed(terms)}, whose standardised difference is not finite. See balance()."
