"""Which regressors a Durbin model lags, and how an option names terms."""

from collections.abc import Sequence

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError, warn
from sarscore.linalg.rows import varying_columns
from sarscore.models.base import SpatialModel
from sarscore.problem.specification import Durbin


def durbin_columns(dataset: Dataset, model_class: type[SpatialModel], durbin: Durbin | None) -> list[str]:
    """Return the names of the columns to lag: those of the terms asked for, or all that vary."""
    if not model_class.lags_regressors:
        if durbin is not None:
            raise SarscoreError(
                'durbin= picks the terms to lag in model="sdm", "sdem" or "slx". Use one of those.'
            )
        return []
    endogenous = dataset.extras["endog"].names if "endog" in dataset.extras else []
    varying = [dataset.names[column] for column in varying_columns(dataset.X)]
    if durbin is None:
        return [name for name in varying if name not in endogenous]
    wanted = columns_of_terms(dataset, listed_terms(dataset, durbin, "durbin"), "durbin")
    if wanted - set(varying):
        warn(f"A constant is never lagged, so durbin= leaves out {', '.join(sorted(wanted - set(varying)))}.")
    if wanted & set(endogenous):
        raise SarscoreError("The lag of an endogenous regressor is endogenous too. Leave it out of durbin=.")
    return [name for name in varying if name in wanted]


def lag_names(names: Sequence[str], matrices: int) -> list[str]:
    """Return the names of the columns' lags: W_x with one matrix, and W1_x, W2_x, … with several."""
    prefixes = ["W"] if matrices == 1 else [f"W{k + 1}" for k in range(matrices)]
    return [f"{prefix}_{name}" for prefix in prefixes for name in names]


def listed_terms(dataset: Dataset, terms: Durbin, option: str) -> Sequence[str | int]:
    """Return an option's terms as a list. They may come as one, or joined by +."""
    if isinstance(terms, str):
        return [terms] if terms.replace(" ", "") in _by_key(dataset) else _split_terms(terms)
    if not isinstance(terms, Sequence):
        raise SarscoreError(f'{option}={terms!r} must list terms, as in {option}=["x1", "x2"].')
    return terms


def columns_of_terms(dataset: Dataset, terms: Sequence[str | int], option: str) -> set[str]:
    """Return the names of some terms' columns. A column's name or position also names a term."""
    by_key, wanted = _by_key(dataset), set[str]()
    for term in terms:
        position = [term] if type(term) is int and 0 <= term < len(dataset.names) else None
        columns = position or by_key.get(str(term).replace(" ", ""))
        if columns is None:
            raise SarscoreError(
                f"{option}= names {term!r}, which is not a term. The terms: {', '.join(dataset.terms)}."
            )
        wanted.update(dataset.names[column] for column in columns)
    return wanted


def _by_key(dataset: Dataset) -> dict[str, list[int]]:
    groups = {name: [column] for column, name in enumerate(dataset.names)} | dataset.terms
    return {name.replace(" ", ""): columns for name, columns in groups.items()}


def _split_terms(text: str) -> list[str]:
    """Split at each + that is outside brackets."""
    terms, depth = [""], 0
    for character in text.lstrip(" ~"):
        depth += (character in "([") - (character in ")]")
        if character == "+" and depth == 0:
            terms.append("")
        else:
            terms[-1] += character
    return [term.strip() for term in terms]
