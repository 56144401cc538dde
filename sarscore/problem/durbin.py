"""Which regressors a Durbin model lags, and how an option names terms."""

import json
from collections.abc import Sequence

from sarscore.data.dataset import Columns, Dataset
from sarscore.errors import SarscoreError, warn
from sarscore.linalg.blocks import join_columns
from sarscore.linalg.rows import varying_columns
from sarscore.models.base import SpatialModel
from sarscore.problem.specification import Durbin
from sarscore.weights.panel import panel_lag


def durbin_columns(dataset: Dataset, model_class: type[SpatialModel], durbin: Durbin | None) -> list[str]:
    """Return the names of the columns to lag: of the terms asked for, or all exogenous ones that vary."""
    if not model_class.lags_regressors:
        if durbin is not None:
            raise SarscoreError(
                'durbin= picks the terms to lag in model="sdm", "sdem" or "slx". Use one of those.'
            )
        return []
    varying = [dataset.names[column] for column in varying_columns(dataset.X)]
    if durbin is None:
        _warn_of_unlagged(dataset, varying)
        return [name for name in varying if name not in dataset.endogenous]
    wanted = columns_of_terms(dataset, listed_terms(dataset, durbin, "durbin"), "durbin")
    if wanted - set(varying):
        warn(f"A constant is never lagged, so durbin= leaves out {', '.join(sorted(wanted - set(varying)))}.")
    return [name for name in varying if name in wanted]


def _warn_of_unlagged(dataset: Dataset, varying: list[str]) -> None:
    """Warn that the default leaves out the lags of endogenous terms, and give the call that has them."""
    terms = {term: {dataset.names[column] for column in columns} for term, columns in dataset.terms.items()}
    if unlagged := [term for term, names in terms.items() if names.intersection(dataset.endogenous)]:
        every = [term for term, names in terms.items() if names.intersection(varying)]
        warn(
            f"The model has no spatial lag of {', '.join(unlagged)}: an endogenous term is lagged only on "
            "request. If the neighbours' values bear on y, leaving them out biases the fit. "
            f"durbin={json.dumps(every, ensure_ascii=False)} lags every term, with the instruments' lags as "
            "further instruments. Any durbin= ends this warning."
        )


def lag_names(names: Sequence[str], matrices: int) -> list[str]:
    """Return the names of the columns' lags: W_x with one matrix, and W1_x, W2_x, … with several."""
    prefixes = ["W"] if matrices == 1 else [f"W{k + 1}" for k in range(matrices)]
    return [f"{prefix}_{name}" for prefix in prefixes for name in names]


def spatial_lags(columns: Columns, dataset: Dataset) -> Columns:
    """Return the lags, by each of its matrices in turn, of columns on a dataset's rows."""
    if not columns.names:
        return columns
    lags = [panel_lag(lag, len(dataset.y) // lag.n) @ columns.values for lag in dataset.weights]
    return Columns(join_columns(lags), lag_names(columns.names, len(lags)))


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
