"""Distributions of the errors, each with the moments that Theorem 1 needs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from sarscore.errors import SarscoreError, check_choice, check_count
from sarscore.simulation.arguments import check_number, check_options, generator
from sarscore.weights.weights import Weights


class Errors(NamedTuple):
    """One draw of the (n,) errors, with E ε², E ε³ and E ε⁴ given W. A moment that does not exist is inf."""

    values: Tensor
    variance: float | Tensor = 1.0
    third: float | Tensor = 0.0
    fourth: float | Tensor = 3.0


def normal(rng: Generator, n: int, weights: Weights | None) -> Errors:
    """Return standard normal errors."""
    return Errors(torch.from_numpy(rng.standard_normal(n)))


def mixture(rng: Generator, n: int, weights: Weights | None) -> Errors:
    """Return errors from the paper's normal mixture, 0.9 N(0, 5/9) + 0.1 N(0, 5)."""
    values = rng.standard_normal(n) * np.where(rng.random(n) < 0.1, math.sqrt(5), math.sqrt(5 / 9))
    return Errors(torch.from_numpy(values), fourth=3 * (0.9 * (5 / 9) ** 2 + 0.1 * 5**2))


def skewed(rng: Generator, n: int, weights: Weights | None, *, df: float = 4.0) -> Errors:
    """Return χ² errors with `df` degrees of freedom, standardised to mean 0 and variance 1."""
    check_number("df", df, above=0)
    values = (rng.chisquare(df, n) - df) / math.sqrt(2 * df)
    return Errors(torch.from_numpy(values), third=math.sqrt(8 / df), fourth=3 + 12 / df)


def heavy_tailed(rng: Generator, n: int, weights: Weights | None, *, df: float = 6.0) -> Errors:
    """Return Student's t errors with `df` degrees of freedom, scaled to variance 1."""
    check_number("df", df, above=2)
    values = rng.standard_t(df, n) * math.sqrt((df - 2) / df)
    return Errors(torch.from_numpy(values), fourth=3 + 6 / (df - 4) if df > 4 else math.inf)


def unequal(rng: Generator, n: int, weights: Weights | None) -> Errors:
    """Return normal errors with variance (1 + the unit's number of neighbours)/10.

    Without weights, the variances cycle through 0.2, 0.3, …, 1.5.
    """
    sizes = 2 + torch.arange(n) % 14 if weights is None else 1 + weights.matrix.crow_indices().diff()
    variance = sizes.double() / 10
    return Errors(torch.from_numpy(rng.standard_normal(n)) * variance.sqrt(), variance, 0.0, 3 * variance**2)


def no_fourth_moment(rng: Generator, n: int, weights: Weights | None) -> Errors:
    """Return t errors with 3 degrees of freedom and variance 1, which break the moment condition."""
    return heavy_tailed(rng, n, weights, df=3.0)


def shared_scale(rng: Generator, n: int, weights: Weights | None, *, spread: float = 0.5) -> Errors:
    """Return normal errors that share one variance, uniform on 1 ± spread: uncorrelated, but dependent."""
    check_number("spread", spread, above=0, below=1)
    values = math.sqrt(rng.uniform(1 - spread, 1 + spread)) * rng.standard_normal(n)
    return Errors(torch.from_numpy(values), fourth=3 + spread**2)


ERROR_LAWS: dict[str, Callable[..., Errors]] = {
    law.__name__: law  # type: ignore[misc]
    for law in (normal, mixture, skewed, heavy_tailed, unequal, no_fourth_moment, shared_scale)
}


def draw_with_moments(
    name: str, n: int, seed: int, weights: Weights | None, options: dict[str, Any], sigma2: float = 1.0
) -> Errors:
    """Return n errors from a named law, and their moments, with the variance multiplied by `sigma2`."""
    check_choice("errors", name, ERROR_LAWS)
    check_count("n", n, 1)
    check_number("sigma2", sigma2, above=0)
    check_options(f"The {name} distribution", ERROR_LAWS[name], options)
    if weights is not None and (not isinstance(weights, Weights) or weights.n != n):
        raise SarscoreError(f"weights must be a sarscore.Weights on the same {n:,} units as the errors.")
    values, variance, third, fourth = ERROR_LAWS[name](generator(seed, "errors"), int(n), weights, **options)
    return Errors(values * math.sqrt(sigma2), variance * sigma2, third * sigma2**1.5, fourth * sigma2**2)


def draw_errors(
    name: str, n: int, *, seed: int = 0, weights: Weights | None = None, **options: Any
) -> Tensor:
    """Return an (n,) tensor of errors with mean 0 and, except for `unequal`, variance 1.

    The names are normal, mixture, skewed, heavy_tailed and unequal, whose variances follow `weights`,
    and two that break the theory on purpose: no_fourth_moment and shared_scale.
    """
    return draw_with_moments(name, n, seed, weights, options).values
