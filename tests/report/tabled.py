"""Data, fits and readers that the tests of tables and summaries share."""

import functools
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd

import genriesz_df as grr

AWKWARD = [
    "R&D_%",
    "<b>x</b>",
    "a|b",
    "=1+1",
    "[x]",
    "*a* _b_ `c` ~~d~~",
    "$x$ and $y$",
    r"a\b \(c\) \\ {^#}",
    "[link](url) ![i](j) &amp; &#65;",
    "@SUM(A1)",
    "-2+3",
    "1e5",
    "007",
    "# one",
    "1. two",
    'µ αβΩ éñőąșßøı ≥²€£½ "q" --',
]


@functools.cache
def _frame():
    frame = grr.datasets.binary_treatment(400, clusters=24)
    random = np.random.default_rng(1)
    return frame.assign(
        flag=frame.d == 1,
        arm=random.choice(["cash", "food", "none"], len(frame)),
        g=random.integers(2, size=len(frame)),
        region=random.integers(9, size=len(frame)),
        dollars=frame.y * 5000,
    )


def frame():
    return _frame().copy()


@functools.cache
def fitted(function="ate", formula="y ~ d | x1 + x2", **keywords):
    return getattr(grr, function)(formula, _frame(), **keywords)


@functools.cache
def staggered():
    data = grr.datasets.staggered_panel(150)
    return data, grr.did("y ~ d | x1", data, unit="unit", time="year")


def effective_size(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def csv_rows(text):
    return pd.read_csv(io.StringIO(text), header=None, dtype=str, keep_default_na=False).to_numpy().tolist()


class Page(HTMLParser):
    """The text of each cell or paragraph, every tag, and every text node."""

    def __init__(self, html):
        super().__init__()
        self.blocks, self.tags, self.nodes = [""], set(), []
        self.feed(html)
        self.blocks = [block.strip() for block in self.blocks]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag in ("td", "th", "p", "caption", "br", "div"):
            self.blocks.append("")

    def handle_data(self, data):
        self.nodes.append(data)
        self.blocks[-1] += data

    @property
    def has_mathematics(self):
        return any(node.count("$") > 1 or "\\(" in node or "\\[" in node for node in self.nodes)
