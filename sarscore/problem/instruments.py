"""A problem's endogenous columns, and the instruments that the user brings for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from sarscore.data.dataset import Dataset
from sarscore.linalg.blocks import join_columns
from sarscore.problem.durbin import lag_names, spatial_lags
from sarscore.problem.regimes import by_regime
from sarscore.problem.specification import Specification


@dataclass(frozen=True)
class Instruments:
    """The (n, q) instruments from outside the model.

    If a Durbin model lags an endogenous regressor, the first `n_given` are followed by their own lags.
    """

    values: Tensor
    names: list[str]
    n_given: int

    @classmethod
    def of(cls, dataset: Dataset, specification: Specification) -> "Instruments | None":
        """Return a dataset's instruments, or None. They vary by regime if what they explain does."""
        if (given := dataset.extras.get("instruments")) is None:
            return None
        parts = [given, spatial_lags(given, dataset)] if _lagged(dataset, specification) else [given]
        if any(map(specification.varies, dataset.endogenous)):
            parts = [
                by_regime(part, part.names, dataset, replace(specification, vary=part.names))
                for part in parts
            ]
        names = [name for part in parts for name in part.names]
        return cls(join_columns([part.values for part in parts]), names, len(parts[0].names))

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "Instruments":
        """Return these instruments after a change of coordinates or of scale."""
        return replace(self, values=change(self.values))


def endogenous_columns(dataset: Dataset, names: list[str], specification: Specification) -> list[int]:
    """Return the positions, among the regressors' names, of the endogenous ones and of their lags."""
    lagged, matrices = _lagged(dataset, specification), len(dataset.weights)
    labels = [] if specification.regimes is None else specification.regimes.labels
    sources = [*dataset.endogenous, *lagged * matrices]
    return [
        names.index(column)
        for name, source in zip([*dataset.endogenous, *lag_names(lagged, matrices)], sources, strict=True)
        for column in ([f"{name}|{label}" for label in labels] if specification.varies(source) else [name])
    ]


def _lagged(dataset: Dataset, specification: Specification) -> list[str]:
    return [name for name in dataset.endogenous if name in (specification.durbin or ())]
