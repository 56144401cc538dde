"""A dynamic panel: y_t = λWy_t + τy_(t−1) + ηWy_(t−1) + X_tβ + effects + ε_t, given the first period."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.data.periods import evenly_spaced
from sarscore.errors import SarscoreError, some
from sarscore.linalg.blocks import DENSE_LIMIT, join_columns
from sarscore.problem.specification import Specification
from sarscore.weights.operator import Operator

TIME_LAGS = ["y_lag", "W_y_lag"]
_FEWEST_PERIODS = 4


class Dynamics:
    """What a dynamic panel adds to the static problem of its `later` periods, as `with_time_lags` gives."""

    def __init__(self, lag: Operator, later: Dataset, specification: Specification) -> None:
        assert later.periods is not None
        self._lag, self._time = lag, later.periods.name
        self._periods = len(later.periods)  # T, which does not count the first period
        self.correct_bias = specification.correct_bias

    def largest_root(self, lam: float, tau: float, eta: float) -> float:
        """Return the spectral radius of (I − λW)⁻¹(τI + ηW), less the direction that period effects remove.

        Shocks die away if it is below 1. Each eigenvalue w of W gives the root (τ + ηw)/(1 − λw). Beyond
        600 units it is an upper bound, unless that is 1 or more.
        """

        def largest(eigenvalues: np.ndarray) -> float:
            return float(np.abs((tau + eta * eigenvalues) / (1 - lam * eigenvalues)).max())

        # Over the disc that holds the eigenvalues, the root is largest at one of its two real ends.
        bound = largest(np.array([-1, 1]) * self._lag.spectral_radius)
        return bound if bound < 1 and self._lag.sparse.n > DENSE_LIMIT else largest(self._eigenvalues)

    @cached_property
    def _eigenvalues(self) -> np.ndarray:
        """All of W's, or for a large matrix the leftmost and the rightmost."""
        lag = self._lag
        n, matrix = lag.sparse.n, lag.sparse.to_scipy()
        if n <= DENSE_LIMIT:
            dense = matrix.toarray()
            return np.linalg.eigvals(dense - lag.centred * dense.mean(0))

        def product(v: np.ndarray) -> np.ndarray:
            image = matrix @ v
            return image - lag.centred * image.mean()

        operator, start = (
            sp.linalg.LinearOperator((n, n), product, dtype=float),
            np.random.default_rng(0).normal(size=n),
        )
        try:
            ends = [
                sp.linalg.eigs(operator, 1, which=end, v0=start, tol=1e-3, maxiter=50)[0]
                for end in ("SR", "LR")
            ]
        except sp.linalg.ArpackError:
            return np.array([-1, 1]) * lag.spectral_radius
        return np.concatenate(ends)

    def hint_on_collinearity(self, column: str) -> str:
        """Return a sentence to append if the collinear column is a period dummy, and otherwise nothing."""
        return (f"({self._time})[" in column) * (
            " A dynamic panel loses its first period, so period dummies are one too many: use "
            'effects="twoway", or make them from a column in which the first two periods share a label.'
        )

    def with_first_period(self, values: Tensor) -> Tensor:
        """Return a vector on the later periods' rows with NaN for each unit's first period."""
        return torch.nn.functional.pad(values.view(-1, self._periods), (1, 0), value=math.nan).flatten()


def check_dynamic(specification: Specification, dataset: Dataset) -> None:
    """Refuse a panel whose weights, effects or periods a dynamic model cannot take."""
    periods = dataset.periods
    assert periods is not None
    if len(dataset.weights) != 1:
        raise SarscoreError("dynamic=True takes one weights matrix. Pass only one.")
    if specification.effects not in ("unit", "twoway"):
        raise SarscoreError('dynamic=True needs a fixed effect for each unit: effects="unit" or "twoway".')
    if len(periods) < _FEWEST_PERIODS:
        raise SarscoreError(
            f"A dynamic panel needs at least {_FEWEST_PERIODS} periods, and far more to be reliable; this "
            f"one has {len(periods)}. Leave out dynamic=True."
        )
    if (is_even := evenly_spaced(periods)) is None:
        raise SarscoreError(
            f"The labels of {periods.name} ({some(periods)}) do not tell which period follows which. Use "
            "numbers, dates or an ordered category."
        )
    if not is_even:
        raise SarscoreError(
            f"The periods of {periods.name} ({some(periods)}) are not evenly spaced, so last period's y "
            "would not always be as old. Keep an even run of them, or number them 1, 2, 3, … if the steps "
            "count as equal."
        )


def with_time_lags(dataset: Dataset) -> Dataset:
    """Return the periods after the first, with last period's y and Wy before the other regressors."""
    assert dataset.periods is not None
    (weights,), count = dataset.weights, len(dataset.periods)

    def later(values: Tensor) -> Tensor:
        return values.unflatten(0, (weights.n, count))[:, 1:].flatten(0, 1)

    before = dataset.y.view(weights.n, count)[:, :-1].contiguous()
    return Dataset(
        later(dataset.y),
        join_columns([before.flatten(), (weights @ before).flatten(), later(dataset.X)]),
        dataset.weights,
        TIME_LAGS + dataset.names,
        dataset.response,
        {term: [column + len(TIME_LAGS) for column in columns] for term, columns in dataset.terms.items()},
        {role: replace(part, values=later(part.values)) for role, part in dataset.extras.items()},
        periods=dataset.periods[1:],
        design=dataset.design,
        groups={
            role: {name: replace(each, codes=later(each.codes)) for name, each in named.items()}
            for role, named in dataset.groups.items()
        },
    )
