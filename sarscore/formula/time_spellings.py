"""Time operators that are not Python: Stata's L2.x and L(1/3).x, and fixest's l(x, 1:3)."""

import re
from collections.abc import Collection

from sarscore.errors import SarscoreError
from sarscore.formula.expressions import pieces_of, split_outside_brackets

_OPERATOR = re.compile(r"([LFDS])(\d{0,4})", re.IGNORECASE)
_PREFIX = re.compile(rf"([ic]?)((?:{_OPERATOR.pattern})*)", re.IGNORECASE)
_STATA_LIST = re.compile(r"([LFDS])\(([-\d/, ]+)\)(\.[\w.]*)", re.IGNORECASE)
_RANGE = re.compile(r"(-?\d{1,3}) *: *(-?\d{1,3})")
_LIST = re.compile(r"(?:c\(|\[|\()( *-?\d+ *(?:, *-?\d+ *)*)[)\]]")
_MAX_ORDER = 9  # enough to reach the refusal of too many differences


def without_stata_operators(text: str, columns: Collection[str]) -> str:
    """Return the text with L2.x as L(x, 2), D2.x as D(D(x)), S2.x as D(x, 2) and L(1/3).x as L(x, 1:3).

    A column that has such a name is left alone.
    """
    pieces = pieces_of(text)
    written = []
    at = 0
    while at < len(pieces):
        piece = pieces[at]
        end = at + 1
        following = "".join(pieces[end : end + 1])
        if following == "(" and ")" in pieces[end:]:
            last = pieces.index(")", end) + 2
            if listed := _STATA_LIST.fullmatch("".join(pieces[at:last])):
                piece = _from_list(listed, columns)
                end = last
        if end == at + 1 and piece not in columns:
            if following != "(":  # D.abs() is a method of the column D
                piece = _from_prefixes(piece, columns) or piece
            if following[:1] in ("(", "`") and piece.endswith(".") and _OPERATOR.match(piece):
                _refuse_dangling(piece)
        written.append(piece)
        at = end
    return "".join(written)


def _refuse_dangling(prefix: str) -> None:
    if _PREFIX.fullmatch(prefix[:-1]):
        raise SarscoreError(
            f"Stata's {prefix} takes one plain name here. Write a term for each column, as in L(x, 1) + "
            "D(`median income`)."
        )


def _from_prefixes(name: str, columns: Collection[str]) -> str | None:
    """Return the call that a name such as LD.x or i.L.g stands for, or None if it has no time operator."""
    prefixes = []
    while name not in columns:
        prefix, dot, name = name.partition(".")
        if not (prefix and dot and (parts := _PREFIX.fullmatch(prefix))):
            return None
        prefixes.append(parts)
    operators = [operator for parts in prefixes for operator in _OPERATOR.findall(parts[2])]
    if not operators:
        return None
    call = _quoted(name)
    for letter, digits in operators:
        count = int(digits or 1)
        if letter in "Dd":
            order = min(count, _MAX_ORDER)
            call = "D(" * order + call + ")" * order
        else:
            call = f"{'D' if letter in 'Ss' and count else letter.upper().replace('S', 'L')}({call}, {count})"
    return f"C({call})" if any(parts[1] in ("i", "I") for parts in prefixes) else call


def _from_list(listed: re.Match[str], columns: Collection[str]) -> str:
    letter = listed[1].upper()
    name = listed[3][1:]
    operand = _quoted(name) if name in columns else _from_prefixes(name, columns) or name
    steps = listed[2].strip().replace("/", ":")
    if ":" not in steps:
        steps = f"[{', '.join(steps.replace(',', ' ').split())}]"
    if letter not in "LF" or not operand or not (_RANGE.fullmatch(steps) or _LIST.fullmatch(steps)):
        raise SarscoreError(
            f"For Stata's {listed[0]}, write a term for each, as in L(x, 1) + L(x, 2), or D(x) + D(D(x))."
        )
    return f"{letter}({operand}, {steps})"


def _quoted(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


def each_lag(code: str) -> list[str]:
    """Return one call for each number in L(x, 1:3) or L(x, [1, 4]), and any other code alone."""
    call = re.fullmatch(r"([LFlf])\((.*)\)", code.strip(), re.DOTALL)
    arguments = split_outside_brackets(call[2], ",") if call else []
    if call is None or len(arguments) != 2:
        return [code]
    steps = re.sub(r"^(k|lag|lead) *= *", "", arguments[1].strip())
    if ends := _RANGE.fullmatch(steps):
        first, last = sorted(map(int, ends.groups()))
        counts = list(range(first, last + 1))
    elif listed := _LIST.fullmatch(steps):
        counts = [int(count) for count in listed[1].split(",")]
    else:
        return [code]
    return [f"{call[1]}({arguments[0]}, {count})" for count in counts]
