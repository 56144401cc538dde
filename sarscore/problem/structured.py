"""The problem of a model that states its disturbances' precision: CAR, SMA, random effects and strata."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from sarscore.linalg.factor import Factor
from sarscore.linalg.rows import column_means
from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, quadratics_of
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.models.error_laws.random_effects import EffectsSystem
from sarscore.models.error_laws.structured import StructuredSystem
from sarscore.problem.case_weights import WeightedProblem
from sarscore.problem.problem import Problem


@dataclass
class StructuredProblem(WeightedProblem):
    """`plain` is the same data under the linear model whose parameters θ starts with."""

    plain: Problem = field(kw_only=True)

    family: ClassVar[str] = "structured"
    description: ClassVar[str] = "car, sma, or variances that differ between regimes"

    @property
    def structure(self) -> StructuredSystem:
        assert isinstance(self.system, StructuredSystem)
        return self.system

    @cached_property
    def regression(self) -> Factor:
        return self.plain.regression

    @cached_property
    def search_bounds(self) -> np.ndarray:
        """In the system's own coordinates."""
        return self.structure.search_bounds(self.plain.search_bounds)

    def is_interior(self, theta: Tensor) -> bool:
        return self.plain.is_interior(theta[: len(self.plain.search_bounds)])

    def residuals(self, theta: Tensor, beta: Tensor) -> Tensor:
        return self.on_own_scale(self.structure.residuals(theta, self.y, (self.X @ beta)[:, None]))

    def in_independent_errors(self, form: LinearQuadraticForm, theta: Tensor) -> LinearQuadraticForm:
        """A form in the whitened errors, as one in the errors that `error_moments` describes."""
        return form


@dataclass
class RandomEffectsProblem(StructuredProblem):
    """Whitening mixes a unit's effect into all its rows, which leaves them uncorrelated but dependent.

    So the standard errors rest on the nT errors and the n effects themselves, each with its own law.
    """

    family: ClassVar[str] = "random_effects"
    description: ClassVar[str] = "a panel with random effects"

    @property
    def structure(self) -> EffectsSystem:
        assert isinstance(self.system, EffectsSystem)
        return self.system

    def in_independent_errors(self, form: LinearQuadraticForm, theta: Tensor) -> LinearQuadraticForm:
        """η = Le with LL' = I, so that η'Mη + b'η = e'(L'ML)e + (L'b)'e."""
        system, n, quadratics = self.structure, self.n, quadratics_of(form)
        scaling = system.scaling(theta[system.split :])

        def mixed(block: Tensor) -> Tensor:
            effects = system.from_effects(theta, block[n:].contiguous())
            return scaling.apply(system.spread(effects, block[:n]).add_(block[:n]))

        def unmixed(block: Tensor) -> Tensor:
            rows = scaling.apply(block)
            return torch.cat([rows, system.from_effects(theta, system.means(rows) * system.periods, True)])

        def apply(block: Tensor) -> list[Tensor]:
            images, count = quadratics.apply(mixed(block)), len(quadratics.rows)
            return [*map(unmixed, images[:count]), *images[count:]]

        return form_of(replace(quadratics, apply=apply), unmixed(form.linear))

    def error_moments(self, theta: Tensor, beta: Tensor, sigma2: float) -> ErrorMoments:
        """The errors' from the deviations within units; the effects' from what that leaves of the means'."""
        system, errors = self.structure, self.errors(theta, beta)
        T, kept = system.periods, 1 - 1 / system.periods
        skewness, kurtosis = _shape(system.project(0, errors))
        skewness = skewness * math.sqrt(kept) / (1 - 2 / T) if T > 2 else 0.0
        kurtosis = max(kurtosis * kept**2 / (kept**4 + (T - 1) / T**4), -2.0)
        noise = 1 / (1 + T * float(theta[-1]))  # the errors' share in the variance of a unit's mean
        third, fourth = _shape(system.means(errors))
        share = max(1 - noise, 1e-3)
        of_effects = (
            (third - skewness * noise**1.5 / math.sqrt(T)) / share**1.5,
            max((fourth - kurtosis * noise**2 / T) / share**2, -2.0),
        )
        sizes = torch.tensor([self.n, system.units], device=errors.device)
        moments = errors.new_tensor([(skewness, kurtosis), of_effects]).repeat_interleave(sizes, 0)
        return ErrorMoments(1.0, *moments.T.contiguous())


def _shape(values: Tensor) -> tuple[float, float]:
    """Skewness and excess kurtosis."""
    values = values - column_means(values)
    second, third, fourth = (float(column_means(values**power)) for power in (2, 3, 4))
    return third / second**1.5, fourth / second**2 - 3
