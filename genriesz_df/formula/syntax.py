"""The text of a formula: quoting, brackets, and the spellings of other programs."""

from __future__ import annotations

import keyword
import re
from collections.abc import Container

from ..core.errors import FormulaError
from ..core.limits import MAX_FORMULA_LENGTH, MAX_NESTING

STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_PIECE = re.compile(rf"({STRING})|`([^`]*)`|((?<![\w.])[^\W\d][\w.]*)|(\s+)|([\"'`#])", re.DOTALL)
_MASK = re.compile(r"\b_q((?:[0-9a-f]{2})*)_\b")
_PARAMETERS = re.compile(r"\s+\w[\w, ]*:")
_STATA_PREFIX = re.compile(r"i|c|ib\d+|ibn")
_STATA_LAG = re.compile(r"[LFDl]\d*")
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for"}
_LONGEST_NAME = 1000
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name) and not _MASK.fullmatch(name)


def mask(name: str) -> str:
    """An identifier that stands for a column, so that no parser ever sees the column's name."""
    return name if _is_plain(name) else f"_q{name.encode(errors='surrogatepass').hex()}_"


def unmask(identifier: str) -> str:
    found = _MASK.fullmatch(identifier)
    try:
        return bytes.fromhex(found[1]).decode(errors="surrogatepass") if found else identifier
    except UnicodeDecodeError:
        return identifier


def display(text: str) -> str:
    """Masked text as the user would write it."""
    return _MASK.sub(lambda found: f"`{unmask(found[0])}`", text).strip()


def mask_names(text: str, columns: Container[str]) -> str:
    """The formula on one line, with a mask for each name that Python would misread."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, such as 'y ~ d | x', not a {type(text).__name__}.")
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}. "
            "Select the columns in the frame, and write '.' for all of them."
        )

    def replace(found: re.Match[str]) -> str:
        string, quoted, name, space, stray = found.groups()
        if stray == "#":
            raise FormulaError(
                "'#' is Stata's interaction. Write a:b for a#b, a*b for a##b, I(age**2) for c.age#c.age, "
                "and C(region) for i.region. A formula takes no comments."
            )
        if stray:
            raise FormulaError(f"The formula has a {stray} that is never closed. Close it, or take it out.")
        if quoted is not None:
            return f" {mask(quoted)}" + ("" if text.startswith((".", "["), found.end()) else " ")
        if string or space:
            return string or " "
        if name == "lambda" and _PARAMETERS.match(text, found.end()):
            return name
        if name.startswith("as.") and text.startswith("(", found.end()):
            raise FormulaError(f"{name}() is R's spelling. Write C(g) for a category, and I(x) for numbers.")
        is_dotted_call = "." in name and text.startswith("(", found.end())  # np.log(, whatever the columns are called
        return _mask_owner(name, columns) if is_dotted_call else _mask_bare(name, columns)

    return _PIECE.sub(replace, text)


def _mask_bare(name: str, columns: Container[str]) -> str:
    if name in _OPERATOR_WORDS:
        return name
    if name in columns or _MASK.fullmatch(name):
        return mask(name)
    head, _, rest = name.partition(".")
    if rest in columns and head not in columns and _STATA_PREFIX.fullmatch(head):
        ours = f"{rest}, and I({rest}**2) for {name}#{name}" if head == "c" else f"C({rest})"
        raise FormulaError(f"{name} is Stata's spelling. Write {ours}.")
    if rest in columns and head not in columns and _STATA_LAG.fullmatch(head):
        raise FormulaError(
            f"{name} is Stata's spelling. Make it a column first, as in data.groupby('unit')[{rest!r}].shift()."
        )
    return _mask_owner(name, columns)


def _mask_owner(name: str, columns: Container[str]) -> str:
    """In a.b.fillna, the column is the longest start that names one."""
    for dot in reversed([found.start() for found in re.finditer(r"\.", name[:_LONGEST_NAME])]):
        if name[:dot] in columns:
            return mask(name[:dot]) + name[dot:]
    return name


def split(text: str, separator: str) -> list[str]:
    """Cut masked text at each `separator` that is outside all brackets and quotes."""
    parts, start, open_brackets = [], 0, []
    for found in re.finditer(rf"{STRING}|[()\[\]{{}}]|{re.escape(separator)}", text, re.DOTALL):
        piece = found[0]
        if piece in _CLOSERS:
            open_brackets.append(piece)
            if len(open_brackets) > MAX_NESTING:
                raise FormulaError(
                    f"The formula nests brackets more than {MAX_NESTING} deep, at {display(text[start:][:60])}... "
                    "Compute that term as a column first."
                )
        elif piece in _CLOSERS.values():
            if not open_brackets or _CLOSERS[open_brackets.pop()] != piece:
                raise FormulaError(
                    f"The '{piece}' in {display(text[: found.end()])!r} closes nothing. Pair the brackets."
                )
        elif piece == separator and not open_brackets:
            parts.append(text[start : found.start()].strip())
            start = found.end()
    if open_brackets:
        raise FormulaError(f"A '{open_brackets[-1]}' in {display(text)!r} is never closed. Pair the brackets.")
    return [*parts, text[start:].strip()]
