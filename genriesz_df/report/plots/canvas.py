"""What the plots share: the axes, marks that differ in greyscale, text that stays text, and the legend."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.errors import GRRError, choose, require
from ...core.matrices import Array
from ..tables.names import Labels
from .headroom import clear_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#AA4499", "#8A6D00", "#555555")
MARKERS = "os^Dv<>pPXh*"
GUIDE = {"color": "0.35", "linewidth": 0.7, "zorder": 1}

WIDTH = 6.3  # inches: the text of an A4 page
PAGE_ROWS_HEIGHT = 7.8
_PLACES = ("below", "best", "upper left", "upper right", "lower left", "lower right", "center left", "center right")
_TEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$"}


def plain(text: Any) -> str:
    """`text` as matplotlib must be given it to print it as it is."""
    settings = require("matplotlib", "plot", "A plot").rcParams
    if settings["text.usetex"]:
        tex = _TEX | {"|": "$|$"}
        return re.sub(r"[\\~^<>|$&%#_{}]", lambda found: tex.get(found[0], "\\" + found[0]), str(text))
    return str(text).replace("$", r"\$") if settings["text.parse_math"] else str(text)


def has_minus_sign() -> bool:
    settings = require("matplotlib", "plot", "A plot").rcParams
    return bool(settings["axes.unicode_minus"] and not settings["text.usetex"])


class Canvas:
    """The user's axes or a new figure's, with the legend's entries so far."""

    def __init__(self, ax: Axes | None, height: float, labels: Any, legend: bool | str) -> None:
        if ax is not None and not isinstance(ax, require("matplotlib.axes", "plot", "A plot").Axes):
            raise GRRError(f"ax= must be one matplotlib Axes, not {type(ax).__name__}. Of a grid, pass axes[0].")
        self._labels = Labels(labels, str)
        self._owns_figure = ax is None
        automatic = "below" if self._owns_figure else "best"  # another's layout may leave no room below
        self._place = automatic if legend is True else choose("legend", legend, _PLACES) if legend else None
        self._chooses_place = legend is True
        self.has_intervals = False
        self._entries: list[tuple[Any, str]] = []
        self.marker_size = 5.5
        if ax is None:
            pyplot = require("matplotlib.pyplot", "plot", "A plot")
            _, ax = pyplot.subplots(figsize=(WIDTH, height), layout="constrained")
            ax.spines[["top", "right"]].set_visible(False)
        self.ax: Any = ax

    @classmethod
    def with_rows(cls, ax: Axes | None, names: Sequence[str], lanes: int, labels: Any, legend: bool | str) -> Canvas:
        """A row for each name, from the top, each with room for `lanes` marks above one another."""
        roomy = 0.2 + 0.1 * lanes
        tight = 0.13 + 0.04 * max(0, lanes - 2)
        step = min(roomy, max(tight, PAGE_ROWS_HEIGHT / len(names)))
        canvas = cls(ax, max(1.6, 0.8 + step * len(names)), labels, legend)
        axes = canvas.ax
        texts = [canvas.label(name) for name in names]
        if ax is not None:
            step = axes.bbox.height / axes.figure.dpi / len(names)
        size = min(axes.yaxis.get_major_ticks(1)[0].label1.get_fontsize(), max(4.0, 0.85 * 72 * step))
        if step * 72 > 2.1 * size:
            texts = [textwrap.fill(text, max(32, len(text) // 2 + 8), break_long_words=False) for text in texts]
        if ax is None:
            longest = max(len(line) for text in texts for line in text.split("\n"))
            axes.figure.set_figwidth(max(WIDTH, 3.4 + 0.6 * longest * size / 72))
        axes.set_yticks(range(len(names)), [plain(text) for text in texts])
        axes.tick_params(axis="y", labelsize=size, length=0)
        axes.set_ylim(len(names) - 0.4, -0.6)
        if len(names) > 8 or lanes > 1:
            for row in range(1, len(names), 2):
                axes.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
        canvas.marker_size = float(np.clip(0.6 * 72 * step / np.sqrt(lanes), 2.5, 5.5))
        return canvas

    def label(self, name: str) -> str:
        return self._labels.phrase(str(name))

    def marks(self, x: Any, y: Any, name: str, style: int, filled: bool = True, **options: Any) -> Any:
        """Points that the legend lists as `name`, unless that is empty."""
        colour = colour_of(style)
        look = {
            "linestyle": "none",
            "marker": MARKERS[style % len(MARKERS)],
            "markersize": self.marker_size,
            "markeredgewidth": 0.9,
            "color": colour,
            "markerfacecolor": colour if filled else "white",
            "zorder": 3,
        }
        (line,) = self.ax.plot(x, y, **(look | options))
        return self.listed(line, name)

    def listed(self, artist: Any, name: str) -> Any:
        if name:
            artist.set_label(plain(name))
            self._entries.append((artist, name))
        return artist

    def finish(self, xlabel: str, ylabel: str = "") -> Axes:
        self.ax.set_xlabel(plain(xlabel))
        self.ax.set_ylabel(plain(ylabel))
        if self._place and self._entries:
            self._draw_legend()
            if self.has_intervals and self._chooses_place and not self._owns_figure:
                clear_legend(self.ax)
        return self.ax

    def _draw_legend(self) -> None:
        from matplotlib.transforms import ScaledTranslation

        ax = self.ax
        handles, names = zip(*self._entries)
        # Some matplotlibs leave out a label that starts with "_", so the texts are put in afterwards.
        blanks = ["."] * len(names)
        if self._place == "below":
            size = ax.xaxis.label.get_fontsize()
            room = ax.bbox.width / ax.figure.dpi * 72 - self._row_label_width() * self._owns_figure
            fitting = max(1, int(room / (0.83 * size * (0.55 * max(map(len, names)) + 3.5))))
            rows = -(-len(names) // fitting)
            shift = ScaledTranslation(0, -3.3 * size / 72, ax.figure.dpi_scale_trans)
            look = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + shift}
            look |= {"ncols": -(-len(names) // rows), "frameon": False, "columnspacing": 1.2}
            if self._owns_figure:
                ax.figure.set_figheight(ax.figure.get_figheight() + 1.35 * rows * size / 72)
        else:
            look = {"loc": self._place, "framealpha": 0.9, "edgecolor": "0.8"}
        legend = ax.legend(handles, blanks, fontsize="small", handletextpad=0.5, **look)
        for text, name in zip(legend.get_texts(), names):
            text.set_text(plain(name))

    def _row_label_width(self) -> float:
        """In points, less the margin that the axes already leave."""
        ticks = self.ax.get_yticklabels()
        widths = [0.55 * tick.get_fontsize() * len(line) for tick in ticks for line in tick.get_text().split("\n")]
        return max(0.0, max(widths, default=0) - 80)


def colour_of(style: int) -> str:
    return COLOURS[style % len(COLOURS)]


def offsets(count: int, width: float = 0.7) -> Array:
    """Where `count` marks stand within one row, or at one time."""
    return (np.arange(count) - (count - 1) / 2) * min(width / count, 0.28)


def joined(*parts: str) -> str:
    return ", ".join(part for part in parts if part)
