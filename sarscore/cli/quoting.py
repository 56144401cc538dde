"""Turn KEY=VALUE as typed in a shell into Hydra's override grammar.

That grammar rejects `~`, brackets and letters beyond ASCII, reads `007` as a number and expands `${...}`.
Formulas, paths and column names must instead arrive exactly as they were typed.
"""

import os
import re
from collections.abc import Collection

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def quote_override(argument: str, *, text_keys: Collection[str], sweep: bool) -> str:
    """Return one argument, quoted so that Hydra reads it as the user meant it.

    The value of a key in `text_keys` is literal text, `null`, a `[list, of, texts]`, `{key: text}` or, in a
    sweep, several of those with commas between. Any other value is left to Hydra if Hydra can parse it.
    """
    key, equals, value = argument.partition("=")
    if not equals:
        return argument
    if key.lstrip("+") in _FOLDER_KEYS:
        return f"{key}={quoted(os.path.expanduser(_unquoted(value)))}"  # noqa: PTH111 (keeps ${...} whole)
    if key.lstrip("+") not in text_keys and _parses(argument):
        return argument
    choices = split_commas(value)
    if not sweep or _is_path(value) or not all(choices):  # a comma alone is a value: data.decimal=,
        choices = [value]
    spelt = f"{key}={','.join(map(_text_value, choices))}"
    return spelt if _parses(spelt) else argument


def split_commas(text: str) -> list[str]:
    """Return the trimmed parts of the text between the commas that are outside all brackets and quotes."""
    parts, start, position = [], 0, 0
    closers: list[str] = []
    while position < len(text):
        letter = text[position]
        # An apostrophe inside a word, as in O'Brien, opens nothing.
        if letter in "'\"`" and not text[position - 1 : position].isalnum():
            position = max(position, text.find(letter, position + 1))
        elif letter in _CLOSERS:
            closers.append(_CLOSERS[letter])
        elif closers and letter == closers[-1]:
            closers.pop()
        elif letter == "," and not closers:
            parts.append(text[start:position].strip())
            start = position + 1
        position += 1
    return [*parts, text[start:].strip()]


def _text_value(value: str) -> str:
    """Return `null`, a list, a mapping or a single text in Hydra's grammar, with every text kept literal."""
    if value == "null":
        return value
    if value.startswith("[") and value.endswith("]") and not _is_path(value):
        items = split_commas(value[1:-1]) if value[1:-1].strip() else []
        return f"[{','.join(map(_text_value, items))}]"
    if value.startswith("{") and value.endswith("}") and not _is_path(value):
        pairs = [item.partition(":") for item in split_commas(value[1:-1])]
        if all(colon for _, colon, _ in pairs):
            return (
                "{" + ",".join(f"{_unquoted(k.strip())}:{_text_value(v.strip())}" for k, _, v in pairs) + "}"
            )
    text = value if _is_path(value) else _unquoted(value)
    # OmegaConf reads \${ as a literal ${, and the backslashes before it in pairs.
    return quoted(re.sub(r"(\\*)\$\{", r"\1\1\\${", text))


def _unquoted(value: str) -> str:
    """Return a value without the extra pair of quotes that Hydra's users add out of habit."""
    inner = re.fullmatch(r"'([^']*)'|\"([^\"]*)\"", value)
    return value if inner is None else inner[1] or inner[2] or ""


def quoted(text: str) -> str:
    """Return the text quoted as one value in Hydra's grammar. Any ${...} in it is still expanded."""
    return QuotedString(text, Quote.single).with_quotes()


def _is_path(value: str) -> bool:
    return os.path.exists(os.path.expanduser(value))  # noqa: PTH110, PTH111 (pathlib raises on long formulas)


def _parses(argument: str) -> bool:
    try:
        OverridesParser.create().parse_overrides([argument])
    except HydraException:
        return False
    return True
