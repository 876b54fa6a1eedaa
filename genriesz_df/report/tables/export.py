"""The table that the user gets, and its formats."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...core.errors import GRRError, choose, listed, suggestion
from ...core.files import replacing
from . import latex, office
from . import text as plain
from . import text as web
from .grid import Grid, TableCell
from .latex import Escaper


class Table:
    """A finished table. It prints as text, shows as HTML in a notebook, and `save` writes any format."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def as_text(self) -> str:
        return plain.as_text(self._grid)

    def as_markdown(self) -> str:
        return plain.as_markdown(self._grid)

    def as_html(self) -> str:
        return web.as_html(self._grid)

    def as_csv(self) -> str:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        return plain.as_csv(self._grid)

    def as_latex(
        self,
        *,
        label: str | None = None,
        environment: Literal["table", "tabular", "longtable"] = "table",
        replace: Mapping[str, str] | None = None,
    ) -> str:
        """A booktabs table: a float, a bare 'tabular' without title and notes, or a 'longtable' over several pages.

        All text is escaped, but for the pieces that `replace` maps to LaTeX of your own.
        """
        escape = Escaper(replace)
        text = latex.as_latex(self._grid, escape, choose("environment", environment, latex.ENVIRONMENTS), label)
        escape.tell()
        return text

    def to_frame(self, formatted: bool = True) -> pd.DataFrame:
        """The cells as they are shown; or with formatted=False, their unrounded numbers, and NaN where empty."""

        def entry(cell: TableCell) -> Any:
            return cell.shown if formatted else (cell.text or np.nan) if cell.value is None else cell.value

        rows = list(self._grid.flat_body())
        header = [titles[1:] for titles in self._grid.flat_header()]
        return pd.DataFrame(
            [[entry(cell) for cell in row[1:]] for row in rows],
            index=[row[0].text for row in rows],
            columns=header[0] if len(header) == 1 else pd.MultiIndex.from_arrays(header),
        )

    def save(self, path: str | os.PathLike[str], **latex_options: Any) -> None:
        """Write .txt, .md, .html, .tex, .csv, .xlsx or .docx, by the suffix. A .tex takes the options of `as_latex`."""
        if not isinstance(path, (str, os.PathLike)):
            raise GRRError(f"save() takes a file's name, such as 'table.tex', and not a {type(path).__name__}.")
        target = Path(path).expanduser()
        writers: dict[str, Callable[[], str | bytes]] = {
            ".txt": self.as_text,
            ".md": self.as_markdown,
            ".html": lambda: web.page(self._grid),
            ".tex": lambda: self.as_latex(**latex_options),
            ".csv": self._csv_file,
            ".xlsx": lambda: office.as_xlsx(self._grid),
            ".docx": lambda: office.as_docx(self._grid),
        }
        suffix = target.suffix.lower()
        if suffix not in writers:
            raise GRRError(
                f"The suffix of {target.name!r} names no format.{suggestion(suffix, writers)} "
                f"Use one of {listed(writers, most=len(writers))}."
            )
        if latex_options and suffix != ".tex":
            raise GRRError(f"Only a .tex file takes options. Leave out {listed(latex_options)}.")
        content = writers[suffix]()
        with replacing(str(target), example=f"table{suffix}") as file:
            file.write(content if isinstance(content, bytes) else f"{content}\n".encode())

    def _csv_file(self) -> bytes:
        text = self.as_csv()
        return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to read UTF-8

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return latex.as_latex(self._grid, Escaper(), "table", None)
