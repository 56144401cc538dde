"""Regimes: groups of rows, each with coefficients of its own."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sarscore.data.dataset import Columns, Dataset
from sarscore.errors import SarscoreError, counted, some
from sarscore.linalg.blocks import empty_block
from sarscore.models.base import ModelInputs, SpatialModel
from sarscore.models.error_laws.regimes import RegimeLags, rows_of
from sarscore.models.error_laws.structured import is_a
from sarscore.models.linear import LinearModel
from sarscore.problem.case_weights import for_matrix
from sarscore.problem.durbin import columns_of_terms, listed_terms
from sarscore.problem.rows import Rows
from sarscore.problem.specification import Regimes, Specification
from sarscore.weights.lag import Lag, operator_of
from sarscore.weights.panel import with_section

_MOST_REGIMES = 100
_PARAMETERS = {"lambda": "has_lambda", "rho": "has_rho", "sigma2": None}
INTERCEPT = "Intercept"


def with_regimes(specification: Specification, dataset: Dataset, model: type[SpatialModel]) -> Specification:
    """Return the specification with the data's regimes, and `vary` as names of columns and parameters."""
    if "regimes" not in dataset.groups:
        if specification.vary is not None:
            raise SarscoreError("vary= says what differs between regimes. Name their column with regimes=.")
        return specification
    ((name, groups),) = dataset.groups["regimes"].items()
    levels = [str(level) for level in groups.levels]
    if not 2 <= len(levels) <= _MOST_REGIMES or len(set(levels)) < len(levels):
        raise SarscoreError(
            f"regimes= needs from 2 to {_MOST_REGIMES} different labels, and {name} has "
            f"{counted(len(set(levels)), 'label')}. Name a column of a few groups."
        )
    wanted = listed_terms(
        dataset, "coefficients" if specification.vary is None else specification.vary, "vary"
    )
    parameters = [each for each in _PARAMETERS if each in wanted]
    for parameter in parameters:
        if (flag := _PARAMETERS[parameter]) and is_a(model, LinearModel):
            if not getattr(model, flag):
                raise SarscoreError(f"The {model.title} model has no {parameter}. Leave it out of vary=.")
            if len(dataset.weights) > 1:
                raise SarscoreError(f'vary="{parameter}" takes one weights matrix. Pass only one.')
    terms = [term for term in wanted if term not in ("coefficients", *parameters)]
    columns = columns_of_terms(dataset, terms, "vary")
    varying = [column for column in dataset.names if "coefficients" in wanted or column in columns]
    rows = Rows(dataset, specification.effects)
    factors = rows.fixed_effects.values()
    if factors and "coefficients" in wanted:
        varying = [INTERCEPT, *(column for column in varying if column != INTERCEPT)]
    if any(rows.is_nested(factor, groups) for factor in factors):
        varying = [column for column in varying if column != INTERCEPT]  # the effects absorb each regime's
    if not varying and not parameters:
        raise SarscoreError('Nothing is left to differ between regimes. Name terms, or "lambda", in vary=.')
    return replace(specification, regimes=Regimes(name, levels), vary=varying + parameters)


def regime_codes(dataset: Dataset, regimes: Regimes) -> Tensor:
    """Return each row's position among the fitted regimes, (rows,), or −1 where that is unknown."""
    if "regimes" not in dataset.groups:
        raise SarscoreError("New units need their regimes too: fit with a formula, and pass a table.")
    (groups,) = dataset.groups["regimes"].values()
    levels = [str(level) for level in groups.levels]
    if unseen := [level for level in levels if level not in regimes.levels]:
        raise SarscoreError(
            f"{regimes.name} has {counted(len(unseen), 'regime')} that the fit did not see ({some(unseen)}). "
            "Predict the rows of the fitted regimes only."
        )
    return groups.codes.new_tensor([*map(regimes.levels.index, levels), -1])[groups.codes]


def unit_codes(dataset: Dataset, regimes: Regimes, lag: Lag) -> Tensor:
    """Return the regime of each row of a lag's matrix, for a λ, ρ or σ² that differs between regimes."""
    codes = regime_codes(dataset, regimes)
    if (codes < 0).any():
        raise SarscoreError(
            f"{regimes.name} is unknown for {counted(int((codes < 0).sum()), 'row')}, whose own λ, ρ or σ² "
            'bears on the neighbours. Give every unit its regime, or use missing="drop".'
        )
    return for_matrix(codes, lag)


def by_regime(
    columns: Columns, sources: Sequence[str], dataset: Dataset, specification: Specification
) -> Columns:
    """Return the columns, with one for each regime in place of each that varies.

    `sources` names the regressor that each column is, or is the lag of.
    """
    regimes = specification.regimes
    assert regimes is not None
    codes, labels = regime_codes(dataset, regimes), list(enumerate(regimes.labels))
    parts: list[tuple[str, Tensor, int | None]] = []
    if specification.varies(INTERCEPT) and INTERCEPT not in sources:  # fixed effects absorb the first
        parts += [(f"{INTERCEPT}|{label}", torch.ones_like(dataset.y), code) for code, label in labels[1:]]
    for name, source, values in zip(columns.names, sources, columns.values.unbind(1), strict=True):
        if specification.varies(source):
            parts += [(f"{name}|{label}", values, code) for code, label in labels]
        else:
            parts.append((name, values, None))
    block = empty_block(len(codes), len(parts), columns.values.dtype, columns.values.device)
    for target, (_, values, code) in zip(block.unbind(1), parts, strict=True):
        target.copy_(values if code is None else values * (codes == code))
    return Columns(block, [name for name, *_ in parts])


def check_regime_columns(columns: Columns, dataset: Dataset, regimes: Regimes) -> None:
    """Refuse a regime whose own coefficients would fit it exactly, or that lacks one of its columns."""
    complete = Rows(dataset, "none").complete
    sizes = regime_codes(dataset, regimes)[complete].bincount(minlength=len(regimes.levels)).tolist()
    for label, size in zip(regimes.labels, sizes, strict=True):
        own = [column for column, name in enumerate(columns.names) if name.endswith(f"|{label}")]
        if size <= max(len(own), 1):
            raise SarscoreError(
                f"The regime {label} has {counted(size, 'row')} for {counted(len(own), 'coefficient')} of "
                "its own. Merge it with another, or name fewer terms in vary=."
            )
        if empty := [columns.names[column] for column in own if not columns.values[complete, column].any()]:
            raise SarscoreError(
                f"{some(empty)} would be zero in every row. Name the terms that differ between regimes in "
                "vary=, and leave that one out."
            )


def lags_by_regime(
    model: LinearModel, inputs: ModelInputs, codes: Tensor, specification: Specification
) -> tuple[LinearModel, list[Lag]]:
    """Return the model with a λ, or a ρ, for each regime, and its weights."""
    assert specification.regimes is not None
    whole, labels = inputs.weights[0], specification.regimes.labels
    matrix = operator_of(whole).sparse.to_scipy()
    rows = [with_section(whole, rows_of(matrix, codes == code)) for code in range(len(labels))]
    meanings: dict[str, dict[str, str]] = {"lambda": {}, "rho": {}}
    lags, bounds = [whole], []
    for (name, meaning), limits in zip(model.describe().items(), model.bounds.tolist(), strict=True):
        varies = specification.varies(name)
        meanings[name] = (
            {f"{name}|{label}": f"{meaning} there" for label in labels} if varies else {name: meaning}
        )
        lags += rows if varies else [whole]
        bounds += [limits] * len(meanings[name])
    return RegimeLags(model.title, inputs.n_features, meanings["lambda"], meanings["rho"], bounds), lags
