"""Score matching and the QMLE for models that state their disturbances' precision."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sarscore.errors import SarscoreError, warn
from sarscore.estimators import improved, qmle, qsm
from sarscore.estimators.base import Estimate, Estimator
from sarscore.estimators.local_likelihood import Likelihood, Peak
from sarscore.estimators.optimum import as_spatial, choose_minimum
from sarscore.estimators.profile import ScoreProfile
from sarscore.estimators.settings import Settings
from sarscore.inference.covariance.equations import Equations
from sarscore.inference.point import Point
from sarscore.linalg.search import Minimum, derivatives, find_minima
from sarscore.linear_quadratic.probes import Replicates
from sarscore.problem.problem import Problem
from sarscore.problem.structured import StructuredProblem

EQUAL_VARIANCES = ("sandwich", "gaussian")

_MOST_STARTS = 3
_TOLERABLE_ERROR = 0.05  # of a probed determinant, in standard errors


def _structured(problem: Problem, settings: Settings | None = None) -> StructuredProblem:
    assert isinstance(problem, StructuredProblem)
    if settings is not None and settings.solver != "concentrated":
        raise SarscoreError(f'solver="{settings.solver}" does not fit {problem.description}. Leave it out.')
    return problem


def _distinct(problem: StructuredProblem, minima: Sequence[Minimum]) -> list[Minimum]:
    """One for each θ, which two points of the search can share."""
    kept: list[tuple[Minimum, np.ndarray]] = []
    for minimum in minima:
        theta = problem.structure.from_search(minimum.point[None])[0]
        if not any(np.allclose(theta, other, rtol=1e-2, atol=1e-3) for _, other in kept):
            kept.append((minimum, theta))
    return [minimum for minimum, _ in kept]


def _choose(
    problem: StructuredProblem, minima: Sequence[Minimum], criterion: str
) -> tuple[Minimum, np.ndarray]:
    """The minimum to report, and its θ."""
    minima = _distinct(problem, sorted(minima, key=lambda minimum: minimum.value))
    shown = [replace(each, point=problem.structure.from_search(each.point[None])[0]) for each in minima]
    chosen = choose_minimum(shown, problem, criterion)
    theta, first = chosen.point.copy(), len(problem.plain.search_bounds)
    for j in np.flatnonzero(theta[first:] < 1e-8 * chosen.interior) + first:
        theta[j] = 0.0
        warn(
            f"{problem.model.spatial_names[j]} is estimated at 0, the least that it can be, where its "
            'interval and p-value do not hold. The other estimates are those of effects="none".'
        )
    return next(each for each, other in zip(minima, shown, strict=True) if other is chosen), theta


def _methods(problem: StructuredProblem) -> dict[str, str]:
    """Case weights that the user gave take this one's place in the record."""
    return {} if problem.scale is None else {"case_weights": "number of neighbours"}


def _score_matching(improve: bool, given: Problem, settings: Settings) -> Estimate:
    problem = _structured(given, settings)
    profile = ScoreProfile(problem)
    minimum, theta = _choose(problem, find_minima(profile.loss, problem.search_bounds), "score-matching loss")
    if improve:
        beta, squares = profile.coefficients(profile.system.grams(profile.basis)(theta[None])[0][0], theta)
        sigma2 = squares / problem.n
    else:
        beta, squares = profile.coefficients(profile.matrices(theta[None])[0], theta)
        sigma2 = squares / float(profile.traces(theta[None])[0])
    statistics = {"loss": minimum.value}
    return Estimate(as_spatial(problem, theta), beta, sigma2, minimum.interior, statistics, _methods(problem))


def _likelihood(given: Problem, settings: Settings) -> Estimate:
    problem = _structured(given, settings)
    likelihood = Likelihood(problem, settings)
    rough = _distinct(problem, find_minima(likelihood.sketch, likelihood.bounds))
    starts = [minimum for minimum in rough if minimum.interior][:_MOST_STARTS] or rough[:1]
    margin = np.outer(likelihood.widths, [0.02, -0.02])
    peaks = [likelihood.climb(start.point.clip(*(likelihood.bounds + margin).T)) for start in starts]
    minimum, theta = _choose(problem, [peak.minimum for peak in peaks], "negative log-likelihood")
    peak = next(peak for peak in peaks if peak.minimum is minimum)
    statistics, observed = dict[str, float](), None
    if minimum.interior:
        peak, statistics = _settle(likelihood, peak, problem)
        theta = np.where(theta == 0, 0.0, problem.structure.from_search(peak.minimum.point[None])[0])
        # At φ = 0 the likelihood is not level in φ, and its curvature says nothing.
        if theta[-1] and problem.structure.uses_observed_information:
            observed = _observed_covariance(likelihood, peak, problem)
    else:
        _suggest_wider_bounds(problem, theta)
    beta, squares = likelihood.profile.coefficients(peak.grams(theta[None])[0][0], theta)
    name = likelihood.determinant.name
    return Estimate(
        as_spatial(problem, theta),
        beta,
        squares / problem.n,
        minimum.interior,
        statistics | qmle.information_criteria(problem, -peak.minimum.value),
        _methods(problem) | ({"logdet": name} if name else {}),
        rescale=None if observed is None else partial(_with_observed_information, observed),
    )


def _suggest_wider_bounds(problem: StructuredProblem, theta: np.ndarray) -> None:
    """A determinant of I + ρW has its upper pole at W's lowest eigenvalue, which is seldom as far as −r."""
    lower, upper = problem.search_bounds[0]
    if problem.structure.determinant[1] > 0 or theta[0] < upper - 0.01 * (upper - lower):
        return
    lag = problem.first_lag
    limit = -0.99 / min(lag.lowest_eigenvalue, -lag.spectral_radius / 10)
    if limit > 1.02 * upper:
        warn(f"These weights allow values beyond that edge: pass bounds=({0.99 * lower:.3g}, {limit:.3g}).")


def _inverse_curvature(likelihood: Likelihood, peak: Peak) -> np.ndarray:
    return np.linalg.inv(derivatives(peak.objective, peak.minimum.point, likelihood.widths)[2])


def _settle(likelihood: Likelihood, peak: Peak, problem: StructuredProblem) -> tuple[Peak, dict[str, float]]:
    """Refine a probed determinant until its error is a small share of a standard error."""
    if not likelihood.errors(peak.minimum.point)[1].any():
        return peak, {}
    inverse = _inverse_curvature(likelihood, peak)
    deviations = np.sqrt(np.abs(inverse.diagonal()))
    if likelihood.refine(peak.minimum.point, qmle.TARGET_ERROR / deviations):
        peak = likelihood.climb(peak.minimum.point)
    of_value, of_gradient = likelihood.errors(peak.minimum.point)
    errors = np.sqrt(np.square(inverse) @ np.square(of_gradient))
    if (share := float((errors / deviations).max())) > _TOLERABLE_ERROR:
        warn(
            f"The probed log-determinant leaves a Monte Carlo error of about {share:.2f} standard errors in "
            'the spatial parameters. logdet="lu" is exact, if these weights allow it.'
        )
    names = (f"{name}_mc_error" for name in problem.plain.model.spatial_names)
    return peak, {**dict(zip(names, errors.tolist(), strict=False)), "loglik_mc_error": of_value}


def _observed_covariance(likelihood: Likelihood, peak: Peak, problem: StructuredProblem) -> np.ndarray:
    """The inverse of the profile likelihood's curvature in θ."""
    point, step = peak.minimum.point, 1e-6 * likelihood.widths
    above, below = problem.structure.from_search(np.array([point + step, point - step]))
    slopes = (above - below) / (2 * step)
    return _inverse_curvature(likelihood, peak) * np.outer(slopes, slopes)


def _with_observed_information(observed: np.ndarray, point: Point, equations: Equations) -> Equations:
    """Stretch θ's influence so that its Gaussian covariance is `observed`; β and σ² follow as expected.

    The two informations agree in the limit. On real data the observed one is the safer, and the usual one.
    """
    d, target = point.d, torch.linalg.cholesky_ex(point.spatial.new_tensor(observed))
    if target.info:
        return equations

    def influence(replicates: Replicates) -> Tensor:
        expected = equations.influence(replicates)  # the inverse information
        lower = torch.linalg.cholesky_ex(expected[:, :d, :d]).L
        stretch = torch.linalg.solve_triangular(lower, target.L.expand_as(lower), upper=False, left=False)
        following = expected[:, :, :d] @ torch.cholesky_inverse(lower)
        return expected + following @ (stretch @ expected[:, :d] - expected[:, :d])

    return replace(equations, influence=influence)


def _serving(estimator: Estimator, estimate: Callable[[Problem, Settings], Estimate]) -> Estimator:
    """A shared estimator, with a search of its own and its equations in independent errors."""

    def equations(point: Point, exact: bool) -> Equations:
        shared = estimator.equations(point, exact)
        return replace(
            shared, form=_structured(point.problem).in_independent_errors(shared.form, point.spatial)
        )

    return Estimator(estimator.title, estimate, equations, takes_solver=True, covariances=EQUAL_VARIANCES)


_QMLE = _serving(qmle.QMLE, _likelihood)

STRUCTURED = {
    "improved": replace(_serving(improved.IMPROVED, partial(_score_matching, True)), obstacle=qsm.obstacle),
    "qsm": replace(_serving(qsm.QSM, partial(_score_matching, False)), obstacle=qsm.obstacle),
    "qmle": _QMLE,
    "ols": replace(_QMLE, title="generalised least squares, by maximum likelihood", is_spatial=False),
}

# The shared tests take the whitened errors to be independent, which random effects undo.
RANDOM_EFFECTS = {name: replace(each, tests=lambda *_: {}) for name, each in STRUCTURED.items()}
