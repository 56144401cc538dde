"""Escaping users' text for a terminal, Markdown, LaTeX and CSV. For HTML there is `html.escape`."""

import re
import unicodedata
from typing import Any


def _greek_name(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    return name.capitalize() if letter.isupper() else name


_GREEK = {letter: _greek_name(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"}
# Each sign in ASCII and in LaTeX.
_SIGNS = {
    "−": ("-", "$-$"),
    "–": ("-", "--"),
    "—": ("--", "---"),
    "×": ("x", r"$\times$"),
    "·": ("*", r"$\cdot$"),
    "±": ("+/-", r"$\pm$"),
    "≤": ("<=", r"$\leq$"),
    "≥": (">=", r"$\geq$"),
    "≈": ("~", r"$\approx$"),
    "≠": ("!=", r"$\neq$"),
    "∞": ("inf", r"$\infty$"),
    "√": ("sqrt ", r"$\surd$"),
    "→": ("->", r"$\to$"),
    "²": ("^2", "$^2$"),
    "³": ("^3", "$^3$"),
    "⁴": ("^4", "$^4$"),
    "₂": ("2", "$_2$"),
    "…": ("...", r"\ldots{}"),
}
_ASCII = {**_GREEK, **{sign: forms[0] for sign, forms in _SIGNS.items()}}
_LATEX = {
    **{letter: rf"$\{name}$" for letter, name in _GREEK.items()},
    **{sign: forms[1] for sign, forms in _SIGNS.items()},
    **{sign: rf"\{sign}" for sign in "&%$#_{}"},
    # After \\ or \midrule, a bare [ or * would be read as that command's argument.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
}
# Control characters, line separators, and the marks that reverse the direction of what follows.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]+")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def one_line(text: str) -> str:
    """Return the text with a space for each run of line breaks, control characters and direction marks."""
    return _UNPRINTABLE.sub(" ", text)


def display_width(text: str) -> int:
    """Return the number of terminal columns that the text takes."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(letter) else 2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
    )


def printable(text: str, stream: Any) -> str:
    """Return the text with what the stream cannot encode spelt out (λ as "lambda"), or else escaped."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    spelt = {}
    for letter in set(text):
        try:
            letter.encode(encoding)
        except UnicodeEncodeError:
            spelt[ord(letter)] = _ASCII.get(letter) or letter.encode("ascii", "backslashreplace").decode()
    return text.translate(spelt)


def latex(text: str) -> str:
    """Return the text escaped, so that LaTeX typesets it literally."""
    unjoined = re.split(r"(?<=-)(?=-)", unicodedata.normalize("NFC", one_line(text)))  # -- is a dash
    return "{}".join(part.translate(str.maketrans(_LATEX)) for part in unjoined)


def markdown(text: str) -> str:
    """Return the text escaped, so that a Markdown table shows it literally."""
    plain = one_line(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$])", r"\\\1", plain)


def spreadsheet(text: str) -> str:
    """Return a CSV cell, with an apostrophe first if a spreadsheet would run it as a formula."""
    plain = one_line(text)
    is_formula = plain.lstrip().startswith(tuple("=+-@＝＋－＠")) and not _NUMBER.fullmatch(plain)
    return f"'{plain}" if is_formula else plain
