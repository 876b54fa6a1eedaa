"""Any text as LaTeX that pdflatex sets with no package loaded."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

from ... import messages
from ...core.errors import GRRError
from ...core.notices import issue


def _pairs(text: str) -> dict[str, str]:
    return {item[0]: item[1:] for item in text.split()}


def _in_t1(command: str) -> str:
    return rf"{{\fontencoding{{T1}}\selectfont{command}}}"


_TEXT = _pairs(
    r"""\textbackslash ^textasciicircum <textless >textgreater |textbar `textasciigrave ßss æae ÆAE œoe
    ŒOE øo ØO łl ŁL ıi £pounds €texteuro ¥textyen ¢textcent §S ¶P †dag ‡ddag …dots –textendash —textemdash
    ‘textquoteleft ’textquoteright “textquotedblleft ”textquotedblright ¡textexclamdown ¿textquestiondown
    ©textcopyright ®textregistered ™texttrademark ‰textperthousand"""
)
_T1 = _pairs('"textquotedbl þth ÞTH ðdh ÐDH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright „quotedblbase')
_MATH = _pairs(
    """αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu µmu νnu ξxi
    πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma ΔDelta ∆Delta ΘTheta ΛLambda ΞXi ΠPi
    ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega ≤leq ≥geq ≠neq ≈approx ~sim ±pm ×times ÷div ·cdot •bullet ∞infty →rightarrow
    ←leftarrow ↑uparrow ↓downarrow ∈in ∂partial ∑sum √surd ✓surd ℓell"""
)
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c", "`'^~=u.\"rHv"))
_ACCENTS_BELOW = {"\u0323": "d", "\u0326": "textcommabelow", "\u0327": "c", "\u0328": "k", "\u0331": "b"}
_SYMBOLS = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{symbol: rf"\{name}{{}}" for symbol, name in _TEXT.items()},
    **{symbol: _in_t1("\\" + name) for symbol, name in _T1.items()},
    **{symbol: rf"\ensuremath{{\{name}}}" for symbol, name in _MATH.items()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo")),
    **{raised: rf"\textsuperscript{{{plain}}}" for raised, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻ⁿªº", "0123456789+-nao")},
    **{lowered: rf"\textsubscript{{{plain}}}" for lowered, plain in zip("₀₁₂₃₄₅₆₇₈₉ᵢₜ", "0123456789it")},
    "−": r"\ensuremath{-}",
    "°": r"\ensuremath{^\circ}",
    "⁄": "/",
    "\xa0": "~",
}


def _character(character: str) -> str | None:
    """A character with its combining marks, or None if pdflatex has nothing for it."""
    if character in _SYMBOLS or character.isascii():
        return _SYMBOLS.get(character, character)
    base, *marks = list(unicodedata.normalize("NFD", character))
    if not marks:
        alike = unicodedata.normalize("NFKC", character)
        parts = [None] if alike == character else [_character(part) for part in alike]
        return None if None in parts else "".join(map(str, parts))
    if not (base.isalpha() and all(mark in _ACCENTS or mark in _ACCENTS_BELOW for mark in marks)):
        return None
    text = rf"\{base}" if base in "ij" and marks[0] in _ACCENTS else _character(base)
    if text is None:
        return None
    for mark in marks:
        text = rf"\{(_ACCENTS | _ACCENTS_BELOW)[mark]}{{{text}}}"
    return _in_t1(text) if "\u0328" in marks else text


class Escaper:
    """Keeps the characters that it could not set, so that the user is told once."""

    def __init__(self, replace: Mapping[str, str] | None = None) -> None:
        replace = {} if replace is None else replace
        if not isinstance(replace, Mapping) or not all(
            text and isinstance(text, str) and isinstance(latex, str) for text, latex in replace.items()
        ):
            raise GRRError(r"replace= must map text to the LaTeX for it, such as {'beta': r'$\beta$'}.")
        self._replace = replace
        self._unset: dict[str, None] = {}

    def __call__(self, text: str) -> str:
        own = "|".join(map(re.escape, sorted(self._replace, key=len, reverse=True)))
        parts = re.split(f"({own})", text) if own else [text]
        latex = "".join(self._replace[part] if place % 2 else self._escaped(part) for place, part in enumerate(parts))
        return "{}" + latex if latex.startswith(("[", "*")) else latex  # or the \\ before would take it as an option

    def replaces(self, text: str) -> bool:
        return any(own in text for own in self._replace)

    def _escaped(self, text: str) -> str:
        characters = re.findall(".[\u0300-\u036f]*", unicodedata.normalize("NFC", text), re.DOTALL)
        latex = "".join(_character(character) or self._unknown(character) for character in characters)
        return re.sub(r"([-',])(?=\1)", r"\1{}", latex)  # no ligatures

    def _unknown(self, character: str) -> str:
        self._unset[character] = None
        codes = "".join(f"[U+{ord(part):04X}]" for part in character)
        itself = "".join(_SYMBOLS.get(part, part) for part in character)
        return rf"{{\ifdefined\Umathcode{{{itself}}}\else{codes}\fi}}"

    def tell(self) -> None:
        if self._unset:
            issue(messages.missing_glyphs(tuple(self._unset)))
