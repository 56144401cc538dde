"""The law of a panel's errors with a random effect for each unit."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from sarscore.linear_quadratic.form import LinearQuadraticForm, form_of, quadratics_of
from sarscore.linear_quadratic.probes import ErrorMoments
from sarscore.models.error_laws.random_effects import EffectsSystem
from sarscore.problem.errors.moments import kurtosis_before_demeaning, skewness_and_kurtosis
from sarscore.problem.errors.structured import StructuredErrors
from sarscore.problem.rows import Rows


class RandomEffectsErrors(StructuredErrors):
    """Whitening mixes a unit's effect into all its rows, which leaves them uncorrelated but dependent.

    So the standard errors rest on the nT errors and the n effects themselves, each with its own law.
    """

    structure: EffectsSystem
    description = "a panel with random effects"
    has_independent_residuals = False

    def in_independent_errors(self, form: LinearQuadraticForm, theta: Tensor) -> LinearQuadraticForm:
        """Return the form in e, where η = Le and LL' = I: η'Mη + b'η = e'(L'ML)e + (L'b)'e."""
        system, n, quadratics = self.structure, form.n, quadratics_of(form)
        scaling = system.scaling(theta[system.split :])

        def mixed(block: Tensor) -> Tensor:
            return scaling.apply(system.shocks(theta, block[n:].contiguous(), block[:n]).add_(block[:n]))

        def unmixed(block: Tensor) -> Tensor:
            rows = scaling.apply(block)
            return torch.cat([rows, system.shocks_transposed(theta, rows)])

        def apply(block: Tensor) -> list[Tensor]:
            images, count = quadratics.apply(mixed(block)), len(quadratics.rows)
            return [*map(unmixed, images[:count]), *images[count:]]

        return form_of(replace(quadratics, apply=apply), unmixed(form.linear))

    def moments(self, errors: Tensor, theta: Tensor, rows: Rows) -> ErrorMoments:
        """Return the moments of the nT errors, and then of the n effects.

        The first come from the deviations within units, and the second from what that leaves of the means'.
        With gaps, every unit is taken to have the average number of complete rows.
        """
        system = self.structure
        counts = system.sums(rows.complete[:, None].to(errors))
        means = system.sums(errors * rows.complete[:, None]) / counts.clamp_min(1)
        T = float(counts[counts > 0].mean())
        skewness, kurtosis = skewness_and_kurtosis((errors - system.spread(means, errors))[rows.complete])
        skewness = skewness * math.sqrt(1 - 1 / T) / (1 - 2 / T) if T > 2 else 0.0
        kurtosis = kurtosis_before_demeaning(kurtosis, T)
        noise = 1 / (1 + T * float(theta[-1]))  # the errors' share in the variance of a unit's mean
        third, fourth = skewness_and_kurtosis((means * counts.sqrt())[counts > 0])
        share = max(1 - noise, 1e-3)
        of_effects = (
            (third - skewness * noise**1.5 / math.sqrt(T)) / share**1.5,
            max((fourth - kurtosis * noise**2 / T) / share**2, -2.0),
        )
        sizes = torch.tensor([len(errors), system.units], device=errors.device)
        moments = errors.new_tensor([(skewness, kurtosis), of_effects]).repeat_interleave(sizes, 0)
        return ErrorMoments(1.0, *moments.T.contiguous())
