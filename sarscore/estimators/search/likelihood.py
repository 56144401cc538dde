"""Climbing the concentrated likelihood, under any law of the errors, with few determinants."""

from dataclasses import dataclass

import numpy as np

from sarscore.estimators.base import Estimate, information_criteria
from sarscore.estimators.search.concentration import ConcentratedCriteria
from sarscore.estimators.search.local_likelihood import InterpolatedGrams, LocalLikelihood
from sarscore.estimators.search.optimum import as_spatial, choose_minimum, distinct, theta_at
from sarscore.estimators.settings import Settings
from sarscore.inference.cautions import caution
from sarscore.inference.covariance.options import BY_GROUP
from sarscore.linalg.search import Minimum, derivatives, descend, find_minima
from sarscore.problem.determinant import Determinant
from sarscore.problem.problem import Problem

CRITERION = "negative log-likelihood"
TARGET_ERROR = 0.012
"""The Monte Carlo error that a probed determinant may leave in an estimate, in standard errors."""
_TOLERABLE_ERROR = 0.05
_MOST_STARTS = 3
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class _Peak(Minimum):
    """A minimum of minus the log-likelihood, and the objective that holds near it."""

    objective: LocalLikelihood


class Likelihood:
    """The likelihood of a problem whose determinant is that of I − λW and I − ρM, or a power of it."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._law = problem, problem.error_law
        self._criteria = ConcentratedCriteria(problem, with_score=False)
        self.determinant, self._is_rough = (
            Determinant(problem, settings.logdet, settings.seed),
            settings.rough,
        )
        self._nodes, structure = None, self._law.structure
        self._is_observed = structure and (structure.uses_observed_information or settings.cov in BY_GROUP)
        if structure is not None and structure.non_polynomial is not None:
            self._nodes = InterpolatedGrams(problem, structure, self._criteria.basis, settings.seed)

    def maximise(self, start: np.ndarray | None = None) -> Estimate:
        """Return the best interior maximum in the search interval, or the one that is nearest to `start`."""
        problem, law = self._problem, self._law
        peaks = self._peaks() if start is None else [_climb(self._objective(), start, law.search_bounds)]
        peak, statistics = choose_minimum(peaks, problem, CRITERION), dict[str, float]()
        if len(peak.point) and peak.interior and not self._is_rough:
            peak, statistics = self._with_enough_probes(peak)
        theta = theta_at(problem, peak)
        if peak.interior or not self.determinant.is_expensive:  # otherwise the value may be the rough one
            statistics |= information_criteria(problem, -peak.value)
        beta, sigma2 = self._criteria.likelihood_fit(theta, peak.objective.grams)
        found = Estimate(as_spatial(problem, theta), beta, sigma2, peak.interior, statistics)
        found.methods = {"logdet": self.determinant.name} if self.determinant.name else {}
        # Where a variance is estimated at 0 the likelihood is not level, and its curvature says nothing.
        if peak.interior and self._is_observed and theta[-1]:
            step = 1e-6 * np.ptp(law.search_bounds, axis=1)
            above, below = law.from_search(np.array([peak.point + step, peak.point - step]))
            slopes = (above - below) / (2 * step)
            found.observed_covariance = self._inverse_curvature(peak) * np.outer(slopes, slopes)
        return found

    def _objective(self) -> LocalLikelihood:
        return LocalLikelihood(self._problem, self._criteria, self.determinant, self._nodes)

    def _peaks(self) -> list[_Peak]:
        peaks = self._peaks_within(self.determinant.regular_bounds)
        if peaks and not peaks[0].interior and (peaks[0].point < 0).any():
            # The rough determinant may have put a pole at −1/r that W does not have.
            self.determinant.find_lower_poles()
            return self._peaks_within(self._law.search_bounds)
        return peaks

    def _peaks_within(self, bounds: np.ndarray) -> list[_Peak]:
        """Return the optima that those of the rough objective lead to, best first."""
        rough = self._objective()
        minima, is_hopeless = find_minima(rough, bounds), False
        if self.determinant.is_expensive and minima and (minima[0].point < bounds[:, 0] / 4).any():
            self.determinant.find_lower_poles()
            minima = find_minima(rough, bounds)
            is_hopeless = not any(minimum.interior for minimum in minima)
        if is_hopeless or not len(bounds):
            return [_Peak(each.point, each.value, each.interior, rough) for each in minima[:1]]
        starts = [each for each in distinct(minima, self._problem) if each.interior][:_MOST_STARTS] or minima[
            :1
        ]
        # A determinant's curvature cannot be measured on a bound.
        inside = bounds + np.outer(np.ptp(bounds, axis=1), [0.02, -0.02]) * bool(self._law.structure)
        peaks = (_climb(self._objective(), start.point.clip(*inside.T), bounds) for start in starts)
        return sorted(peaks, key=lambda peak: peak.value)

    def _inverse_curvature(self, peak: _Peak) -> np.ndarray:
        return np.linalg.inv(
            derivatives(peak.objective, peak.point, np.ptp(self._law.search_bounds, axis=1))[2]
        )

    def _with_enough_probes(self, peak: _Peak) -> tuple[_Peak, dict[str, float]]:
        """Return the peak once a probed determinant's error is small, and the errors that are left."""
        determinant, count = self.determinant, len(self._law.spatial_bounds)
        power, sign = self._law.determinant
        if not determinant.errors(sign * peak.point[:count])[1].any():
            return peak, {}
        inverse = self._inverse_curvature(peak)
        deviations = np.sqrt(np.abs(inverse.diagonal()))
        if determinant.refine(sign * peak.point[:count], TARGET_ERROR / deviations[:count] / abs(power)):
            peak = _climb(peak.objective, peak.point, self._law.search_bounds)
        of_value, of_gradient = determinant.errors(sign * peak.point[:count])
        errors = abs(power) * np.sqrt(np.square(inverse[:, :count]) @ np.square(of_gradient))
        if (share := float((errors / deviations).max())) > _TOLERABLE_ERROR:
            caution(
                f"The probed log-determinant leaves a Monte Carlo error of about {share:.2f} standard errors "
                'in the spatial parameters. logdet="lu" is exact, if these weights allow it.'
            )
        names = (f"{name}_mc_error" for name in self._problem.model.spatial_names[:count])
        return peak, {
            **dict(zip(names, errors.tolist(), strict=False)),
            "loglik_mc_error": abs(power) * of_value,
        }


def _climb(objective: LocalLikelihood, start: np.ndarray, bounds: np.ndarray) -> _Peak:
    """Return where it ends to minimise the local objective, make it exact there, and repeat."""
    shortest = objective.tolerance * np.ptp(bounds, axis=1)
    best, best_value = start, objective.move_to(start, is_start=True)
    for _ in range(_MOST_ROUNDS):
        found = descend(objective, best, objective.trust_region(best, bounds))
        if (np.abs(found.point - best) < shortest).all():
            inside = (np.abs(found.point[:, None] - bounds) > 5 * shortest[:, None]).all()
            return _Peak(found.point, found.value, found.interior and bool(inside), objective)
        trial = found.point
        for _ in range(8):
            value = objective.move_to(trial)
            if value <= best_value + 1e-2:
                break
            trial = (trial + best) / 2
        best, best_value = trial, value
    return _Peak(best, best_value, False, objective)
