"""The result of a model whose mean is a module.

For inference the module is linearised in its weights: its output and the directions in which they can
move it become regressors. Whatever part of the lag of y those explain then counts for nothing in λ.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.linalg.blocks import DENSE_LIMIT, identity_blocks, join_columns, random_signs
from sarscore.linalg.rows import cross, varying_columns
from sarscore.models.base import SpatialModel, arguments_of, system_of
from sarscore.models.copies import linear_copy
from sarscore.models.core.system import System
from sarscore.problem.problem import Problem
from sarscore.results.fitted import Fitted
from sarscore.results.plain import without_parameters
from sarscore.results.result import Result
from sarscore.storage.record import Record
from sarscore.weights.lag import Lag, Lags

_MOST_DIRECTIONS = 64
_ROWS_FOR_A_DIRECTION = 20
_PROBE_ELEMENTS = 400_000


def linearised(trained: SpatialModel, dataset: Dataset) -> tuple[Dataset, Tensor]:
    """Return the data with the module's output and main directions as X, and the β that gives its output."""
    if dataset.periods is not None or dataset.absorbed or dataset.stack or dataset.incomplete is not None:
        raise SarscoreError(
            "A model with a mean module has a result on one cross-section with a complete X. "
            "Leave out time= and absorbed effects, and fill or drop incomplete rows."
        )
    assert trained.mean is not None
    parameters = [each for each in trained.mean.parameters() if each.requires_grad]
    known = len(dataset.y) - (0 if dataset.unobserved is None else int(dataset.unobserved.sum()))
    count = min(_MOST_DIRECTIONS, max(known // _ROWS_FOR_A_DIRECTION, trained.n_features))
    with torch.enable_grad():
        trend = _trend(trained, dataset)
        tangents = _tangents(trend, parameters, min(count + 8, sum(each.numel() for each in parameters)))
    trend = trend.detach()
    precision = max(torch.finfo(each.dtype).eps for each in (trend, *parameters)) ** 0.6
    leading = join_columns([torch.ones_like(trend), _centred(trend)])
    if not leading[:, 1].norm() > precision * trend.norm():
        leading = leading[:, :1]
    lengths = leading.norm(dim=0)
    rest = tangents - leading @ (cross(leading, tangents) / lengths.square()[:, None])
    directions, sizes, _ = torch.linalg.svd(rest, full_matrices=False)
    X = join_columns([leading, directions[:, sizes > precision * tangents.norm()][:, :count]])
    beta = X.new_zeros(X.shape[1])
    beta[0], beta[1 : len(lengths)] = trend.mean(), 1
    names = [f"direction {column} of the mean module" for column in range(X.shape[1])]
    return replace(dataset, X=X, names=names, terms={}), beta


def _weights(dataset: Dataset) -> Lags:
    return dataset.weights[0] if len(dataset.weights) == 1 else list(dataset.weights)


def _trend(trained: SpatialModel, dataset: Dataset, X: Tensor | None = None) -> Tensor:
    return arguments_of(trained, dataset.y, dataset.X if X is None else X, _weights(dataset))[3].double()


def _centred(block: Tensor) -> Tensor:
    return block - block.mean(0)


def _tangents(trend: Tensor, parameters: list[torch.nn.Parameter], count: int) -> Tensor:
    """Return the trend's change along random directions of the parameters, by differentiating a gradient."""
    if not count:
        return trend.new_zeros(len(trend), 1)
    handle, generator = torch.zeros_like(trend, requires_grad=True), np.random.default_rng(0)
    pulled = torch.autograd.grad(trend, parameters, handle, create_graph=True, allow_unused=True)
    used = torch.cat([part.flatten().double() for part in pulled if part is not None])
    columns = [
        torch.autograd.grad(used, handle, used.new_tensor(direction), retain_graph=True)[0]
        for direction in (generator.standard_normal(len(used)) for _ in range(count))
    ]
    return torch.cat(columns, 1)


class _NetworkFitted(Fitted):
    """The record has θ and σ² alone, and the β of the linearised problem is kept here."""

    _rebuilds_problem = False

    def __init__(self, whole: Record, dataset: Dataset, problem: Problem, trained: SpatialModel) -> None:
        super().__init__(_without_terms(whole), dataset, dataset.design, type(trained))
        self.problem, self.trained, self._whole = problem, trained, whole.estimates

    @property
    def array_columns(self) -> list[str]:
        return self.dataset.names

    def values(self, like: Tensor) -> Tensor:
        return like.new_tensor(self._whole)

    def model_on(self, dataset: Dataset, lags: Sequence[Lag]) -> tuple[SpatialModel, Lags]:
        raise SarscoreError("This needs a linear mean, and the model has a mean module.")

    def system_on(self, dataset: Dataset) -> tuple[System, Tensor]:
        """The first regressor is the constant and the second the centred output, so these give the output."""
        if self.trained.takes_covariates and dataset is not self.stored and dataset.X is not self.dataset.X:
            raise SarscoreError(
                "The module holds the fitted units' covariates, so it can predict only those."
            )
        beta, trend = self._whole[self.d : -1], _trend(self.trained, dataset)
        design = trend.new_zeros(len(trend), len(beta))
        design[:, 0] = 1
        design[:, 1:2] = trend - beta[0]
        return system_of(linear_copy(self.trained, 0, ()), _weights(dataset)), design


def _without_terms(record: Record) -> Record:
    record = without_parameters(record, record.names[len(record.spatial) : -1])
    return replace(record, estimator_title=f"{record.estimator_title}, with a trained mean module")


class NetworkResult(Result):
    """Only θ and σ² are parameters here. The module's own uncertainty is not carried into its output."""

    _fitted: _NetworkFitted

    def __init__(self, whole: Record, dataset: Dataset, problem: Problem, trained: SpatialModel) -> None:
        fitted = _NetworkFitted(whole, dataset, problem, trained)
        super().__init__(fitted.record)
        self._fitted = fitted

    @cached_property
    def model(self) -> SpatialModel:
        return copy.deepcopy(self._fitted.trained)

    def impacts(self, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """Each column's average effects, from the module's slopes at each unit. They have no errors."""
        if given := [name for name, value in options.items() if value not in (None, "term", "short")]:
            raise SarscoreError(f"With a mean module, impacts are by column, and take no {given[0]}=.")
        self._fitted.require_an_estimate("impacts")
        return _average_effects(self._fitted)

    def predict(self, *arguments: Any, **options: Any) -> Any:
        if options.get("interval") is not None:
            raise SarscoreError("A mean module's predictions have no interval. Leave it out.")
        return super().predict(*arguments, **options)

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write the table alone. The module's weights belong in its `state_dict`, or in a checkpoint."""
        Result(self._record).save(path, data=False)


@torch.enable_grad()
def _average_effects(fit: _NetworkFitted) -> pd.DataFrame:
    """With J = ∂ E y/∂x for a column x, z'Jz averages to n times the direct effect, and 1'J1 is the total."""
    dataset, system, n = fit.dataset, fit.problem.system, len(fit.dataset.y)
    theta = system.mean_theta(fit.values(dataset.y)[: fit.d])
    X = dataset.X.clone().requires_grad_()
    shocks, A = system.b(theta, _trend(fit.trained, dataset, X)), system.filter(theta)

    def form(block: Tensor) -> Tensor:
        adjoints = A.solve(block, True, 1e-10 if n <= DENSE_LIMIT else 1e-6)
        total = X.new_zeros(X.shape[1])
        for z, adjoint in zip(block.unbind(1), adjoints.unbind(1), strict=True):
            total += z @ torch.autograd.grad(shocks, X, adjoint[:, None], retain_graph=True)[0]
        return total / n

    if n <= DENSE_LIMIT:
        direct = torch.stack([form(block) for block in identity_blocks(n, theta)]).sum(0)
    else:
        count, generator = math.ceil(_PROBE_ELEMENTS / n), np.random.default_rng(fit.record.settings["seed"])
        direct = form(random_signs(n, count, generator, theta.dtype, theta.device)) / count
    total = form(theta.new_ones(n, 1))
    effects = {"direct": direct, "indirect": total - direct, "total": total}
    table = pd.DataFrame({kind: values.cpu().numpy() for kind, values in effects.items()}, dataset.names)
    blanks = [f"{kind}_{part}" for kind in effects for part in ("se", "lower", "upper", "pvalue")]
    return table.reindex(columns=[*effects, *blanks]).iloc[varying_columns(dataset.X)]
