"""What random effects add to a prediction, and to its error."""

import torch
from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.errors import SarscoreError
from sarscore.inference.prediction.variances import Shocks
from sarscore.io.ids import locate
from sarscore.models.core.filters import SpatialFilter
from sarscore.models.error_laws.random_effects import EffectsSystem
from sarscore.problem.rows import Rows
from sarscore.results.effects.fixed import scaled_outcomes
from sarscore.results.fitted import Fitted


class PredictedEffects:
    """The best linear prediction of the unit effect in each row of a dataset. A new unit's is zero."""

    def __init__(self, fit: Fitted, dataset: Dataset) -> None:
        assert isinstance(fit.problem.system, EffectsSystem)
        self._fit, self._system = fit, fit.problem.system
        fitted, wanted = fit.problem.rows.panel, Rows(dataset, "none").panel
        self._units: Tensor | None = None  # each row's fitted unit, unless the rows are the fitted ones
        if not (fit.has_weights_of(dataset) and wanted.periods.levels.equals(fitted.periods.levels)):
            self._require_constant_effects()
            found = torch.from_numpy(locate(wanted.units.levels, fitted.units.levels))
            self._units = found.to(dataset.y.device)[wanted.units.codes]

    def __call__(self, theta: Tensor, beta: Tensor, y: Tensor | None = None) -> Tensor:
        """Return the (rows, k) effects, predicted from the fitted y or from a block of others."""
        problem, system = self._fit.problem, self._system
        disturbances = system.disturbances(theta, scaled_outcomes(self._fit, y), problem.X @ beta[:, None])
        if problem.projection.has_unknowns:
            projector = problem.general_projection.at(theta)
            disturbances = disturbances - projector.spread(projector.fit(system.b(theta, disturbances))[0])
        return self._on_rows(system.effects(theta, disturbances))

    def shocks(self) -> Shocks:
        """Return the shocks behind the fitted outcomes: one for each row, and then one for each unit."""
        if self._units is not None and (self._units < 0).any():
            raise SarscoreError(
                "With random effects, intervals are for the fitted units, and the weights have others. Leave "
                "out weights, or interval."
            )
        y, settings = self._fit.dataset.y, self._fit.record.settings
        return Shocks(y.new_zeros(len(y) + self._system.units), settings["traces"], settings["seed"])

    def drawn(self, theta: Tensor, block: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fitted rows' outcomes, and the dataset's true effects, for a block of `shocks`."""
        S, R = self._filters(theta)
        errors, of_units = (part.contiguous() for part in block.tensor_split([self._fit.problem.n]))
        effects = R.solve(self._system.shocks(theta, of_units, errors))
        return S.solve(effects + R.solve(errors)) / self._fit.problem.constant, self._on_rows(effects)

    def balanced_variance(self, theta: Tensor, kind: str) -> Tensor:
        """Return each row's variance over σ², from a fresh error and its predicted effect's error.

        This is for periods that are all alike, so that the probes' noise can be averaged over them.
        """
        system, n, shocks = self._system, self._fit.problem.n, self.shocks()
        S, R = self._filters(theta)
        S = S if kind == "reduced" else SpatialFilter([], [])

        def missed(block: Tensor) -> Tensor:
            effects = R.solve(system.shocks(theta, block[n:].contiguous(), block[:n]))
            return S.solve(effects - system.effects(theta, effects + R.solve(block[:n].contiguous())))

        fresh = shocks.variances(lambda block: S.solve(R.solve(block[:n].contiguous())))
        by_unit = system.means((shocks.variances(missed) + fresh)[:, None])[:, 0]
        return by_unit[self._fit.problem.rows.panel.units.codes if self._units is None else self._units]

    def _filters(self, theta: Tensor) -> tuple[SpatialFilter, SpatialFilter]:
        """Return S and R, on the problem's scale."""
        system = self._system
        return (
            SpatialFilter(system.of_y, theta[: system.split].tolist()),
            SpatialFilter(system.of_errors, theta[system.split : -1].tolist()),
        )

    def _on_rows(self, scaled: Tensor) -> Tensor:
        """Return the dataset's effects in y's own unit, from the fitted rows' on the problem's scale."""
        effects = scaled / self._fit.problem.constant
        if self._units is None:
            return effects
        return torch.cat([self._system.means(effects), torch.zeros_like(effects[:1])])[self._units]

    def _require_constant_effects(self) -> None:
        """Refuse to carry effects to other rows if they pass through an R that changes over time."""
        fit = self._fit
        if fit.specification.effects != "random_kkp" or not self._system.of_errors:
            return
        if fit.dataset.stack is not None or (
            fit.specification.varies("rho") and fit.regimes_change(fit.dataset)
        ):
            raise SarscoreError(
                'With effects="random_kkp" the effects pass through the lag of the errors, which here '
                'differs between periods. Predict all the fitted periods, or fit with effects="random".'
            )
