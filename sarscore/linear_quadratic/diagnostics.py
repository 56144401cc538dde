"""A Monte Carlo check of the law of large numbers and the central limit theorem for a form."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from sarscore.errors import SarscoreError
from sarscore.linear_quadratic import checks
from sarscore.linear_quadratic.form import LinearQuadraticForm, error_moments, moments_of

_MIN_REPLICATIONS = 100
_MIN_PROBES = 16  # k probes add up to 1/k to the variance of the standardised form
# A form that is held fixed repeats its probing error in every replication, so it needs far more probes.
_PROBES_OF_A_FIXED_FORM = 4096


class Draw(NamedTuple):
    """One replication: a form, its errors, and their E ε², E ε³ and E ε⁴ given the form.

    Each moment is a number or has one entry per unit; a `fourth` of None means 3 · variance².
    """

    form: LinearQuadraticForm
    errors: Tensor
    variance: float | Tensor = 1.0
    third: float | Tensor = 0.0
    fourth: float | Tensor | None = None


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. All but `spread` and the rate check describe the largest n."""

    spread: pd.DataFrame  # by n and component: the median of |s − E s| / n
    moments: pd.DataFrame  # by component: the mean of s and the SD of s − E s, simulated and theoretical
    standardized: pd.DataFrame  # by replication and component: (s − E s) / SD
    distances: np.ndarray  # by replication: the squared Mahalanobis length of s − E s
    checks: pd.DataFrame  # check, component, value, lower, upper, passed
    notes: tuple[str, ...]

    @property
    def passed(self) -> bool:
        """Return whether every check passed."""
        return bool(self.checks["passed"].all())

    @property
    def failures(self) -> list[str]:
        """Return the names of the checks that failed for some component."""
        return list(self.checks.loc[~self.checks["passed"], "check"].unique())


class _Replications(NamedTuple):
    values: np.ndarray  # (replications, d)
    means: np.ndarray  # (replications, d)
    covariances: np.ndarray | None  # (replications, d, d); None if not wanted or infinite


def diagnose(
    draw: Callable[[int, int], Draw],
    sizes: Sequence[int],
    *,
    replications: int = 1000,
    names: Sequence[str] | None = None,
    fixed: bool = False,
    probes: int | None = 32,
    seed: int = 0,
    progress: Callable[[int], object] | None = None,
) -> Diagnosis:
    """Return a `Diagnosis` of how far a simulated form s agrees with Theorems 1 and 2.

    s is drawn by `draw(n, seed)`, `replications` times at each n in `sizes`. Each replication's moments come
    from that many `probes`, or are exact with None. With `fixed=True` the form and the errors' moments must
    depend on n alone, and Theorem 1 is evaluated once for each n. `progress` is called with 1 after each
    replication.
    """
    _check_counts(replications, probes, seed)
    grid, runs = sorted_sizes(sizes), []
    for n in grid:
        draws = _seeded_draws(draw, n, replications, seed, progress)
        runs.append(_replicate(draws, fixed, probes, with_covariance=n == grid[-1]))
    values, means, covariances = runs[-1]
    labels = [f"s{j + 1}" for j in range(values.shape[1])] if names is None else list(names)
    if len(set(labels)) != values.shape[1] or len(labels) != values.shape[1]:
        raise SarscoreError(f"names needs {values.shape[1]} different names, one a component, not {labels}.")

    centred, notes = values - means, []
    simulated = np.atleast_2d(np.cov(centred, rowvar=False))
    scales = simulated[None] if covariances is None else covariances
    standardized, distances = _standardize(centred, scales, labels)
    spread = pd.DataFrame(
        [np.median(abs(run.values - run.means), axis=0) / n for n, run in zip(grid, runs, strict=True)],
        pd.Index(grid, name="n"),
        labels,
    )
    if covariances is None:
        notes.append(
            "The errors have no fourth moment, so Theorem 1 gives no covariance. "
            "The form is standardised by its simulated covariance instead."
        )
    if len(grid) == 1:
        notes.append("The rate of the LLN needs several values of n, so it is not checked.")
    theoretical = np.full_like(simulated, np.inf) if covariances is None else covariances.mean(0)
    moments = {
        "mean": values.mean(0),
        "theoretical_mean": means.mean(0),
        "sd": np.sqrt(simulated.diagonal()),
        "theoretical_sd": np.sqrt(theoretical.diagonal()),
    }
    correlation = None if covariances is None else _correlations(covariances).mean(0)
    verdicts = checks.run_checks(spread, standardized, distances, correlation)
    return Diagnosis(spread, pd.DataFrame(moments, labels), standardized, distances, verdicts, tuple(notes))


def sorted_sizes(sizes: Sequence[int] | int) -> list[int]:
    """Return the distinct sample sizes, smallest first. Refuse any that is not a whole number from 2 up."""
    grid = np.atleast_1d(sizes)
    if grid.ndim != 1 or grid.dtype.kind not in "iu" or not len(grid) or grid.min() < 2:
        raise SarscoreError(f"The sizes must be whole numbers from 2 up, such as [100,400], not {sizes!r}.")
    return np.unique(grid).tolist()


def _check_counts(replications: int, probes: int | None, seed: int) -> None:
    if probes is not None and (not isinstance(probes, Integral) or probes < _MIN_PROBES):
        raise SarscoreError(
            f"With probes={probes!r} the probes' own error would sway the verdict. "
            f"Use at least {_MIN_PROBES}, or none for exact moments."
        )
    if not isinstance(replications, Integral) or replications < _MIN_REPLICATIONS:
        raise SarscoreError(
            f"A verdict needs at least {_MIN_REPLICATIONS} replications, not {replications!r}."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise SarscoreError(f"seed must be a whole number of at least 0, not {seed!r}.")


def _seeded_draws(
    draw: Callable[[int, int], Draw],
    n: int,
    replications: int,
    seed: int,
    progress: Callable[[int], object] | None,
) -> Iterator[tuple[Draw, int]]:
    """Yield each replication and a seed for its probes. Each n has its own seeds, as the rate check needs."""
    for index in range(replications):
        draw_seed, probe_seed = np.random.SeedSequence(seed, spawn_key=(n, index)).generate_state(2).tolist()
        drawn = Draw(*draw(n, draw_seed))
        if drawn.form.n != n or tuple(drawn.errors.shape) != (n,):
            raise SarscoreError(
                f"For n = {n:,}, draw gave a form on {drawn.form.n:,} units and errors of shape "
                f"{tuple(drawn.errors.shape)}. Both must have n units."
            )
        yield drawn, probe_seed
        if progress is not None:
            progress(1)


@torch.no_grad()
def _replicate(
    draws: Iterator[tuple[Draw, int]], fixed: bool, probes: int | None, with_covariance: bool
) -> _Replications:
    """Return the form's value and its theoretical moments in each replication at one n."""
    values, moments = [], list[tuple[np.ndarray, np.ndarray | None]]()
    if fixed and probes is not None:
        probes = max(probes, _PROBES_OF_A_FIXED_FORM)
    for drawn, seed in draws:
        values.append(drawn.form(drawn.errors).cpu().numpy())
        moments.append(
            moments[0] if fixed and moments else _true_moments(drawn, probes, seed, with_covariance)
        )
    means, covariances = zip(*moments, strict=True)
    if not (np.isfinite(values).all() and np.isfinite(means).all()):
        raise SarscoreError("The form or its mean is not finite. Check its matrices and the errors.")
    known = all(covariance is not None for covariance in covariances)
    return _Replications(np.array(values), np.array(means), np.array(covariances) if known else None)


def _true_moments(
    drawn: Draw, probes: int | None, seed: int, with_covariance: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the form's (d,) mean and (d, d) covariance; the latter is None if not wanted or infinite."""
    form, _, variance, third, fourth = drawn
    if probes is not None and probes >= form.n:
        probes = None  # exact moments cost no more
    if not with_covariance or (fourth is not None and torch.as_tensor(fourth).isinf().any()):
        return form.mean(variance, probes=probes, seed=seed).cpu().numpy(), None
    # One pass over the probes gives both the mean and the covariance.
    moments = moments_of(form, error_moments(form, variance, third, fourth), probes, seed)
    return moments.mean().cpu().numpy(), moments.replicates().actual[0].cpu().numpy()


def _correlations(covariances: np.ndarray) -> np.ndarray:
    sd = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    return covariances / (sd[:, :, None] * sd[:, None, :])


def _standardize(
    centred: np.ndarray, covariances: np.ndarray, labels: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return each component divided by its SD, and each replication's squared Mahalanobis length."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    if not (variances > 0).all() or np.linalg.eigvalsh(_correlations(covariances)).min() < 1e-12:
        raise SarscoreError(
            "The form's covariance is singular, and the CLT needs it positive definite. "
            "Remove any component that is constant or a combination of the others, or raise n."
        )
    scaled = centred / np.sqrt(variances)
    solved = np.linalg.solve(_correlations(covariances), scaled[:, :, None])[:, :, 0]
    return pd.DataFrame(scaled, columns=labels), (scaled * solved).sum(1)
