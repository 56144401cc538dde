"""The law of errors whose precision the model states: CAR, SMA and variances by regime."""

import numpy as np
import torch
from torch import Tensor

from sarscore.models.core.filters import Filter
from sarscore.models.core.system import System
from sarscore.models.error_laws.structured import PolynomialSystem, StructuredSystem
from sarscore.problem.errors.independent import ErrorLaw
from sarscore.weights.preconditioner import Preconditioner


class StructuredErrors(ErrorLaw):
    """Disturbances with the precision P(θ)/σ² that `structure` gives. A root of P whitens them."""

    structure: StructuredSystem
    description = "car, sma, or variances that differ between regimes"

    def __init__(self, linear: System, bounds: Tensor, structure: StructuredSystem) -> None:
        super().__init__(linear, bounds)
        self.structure, self.determinant = structure, structure.determinant
        self.search_bounds = structure.search_bounds(self.spatial_bounds)

    def from_search(self, points: np.ndarray) -> np.ndarray:
        return self.structure.from_search(points)

    @property
    def search_start(self) -> np.ndarray:
        further = len(self.search_bounds) - len(self.spatial_bounds)
        return np.append(super().search_start, [self.structure.search_start] * further)

    def whitening(self, theta: Tensor) -> Filter:
        return self.structure.whitening(theta[self.structure.split :])

    def precision_terms(self, block: Tensor) -> list[Tensor]:
        return self._polynomial.terms(block)

    def precision_coefficients(self, thetas: np.ndarray) -> np.ndarray:
        return self._polynomial.coefficients(torch.from_numpy(thetas)).numpy()

    def traces(self, thetas: np.ndarray, preconditioner: Preconditioner) -> np.ndarray:
        return self._polynomial.traces(torch.from_numpy(thetas), preconditioner).numpy()

    @property
    def _polynomial(self) -> PolynomialSystem:
        """Only score matching asks for P's terms, and it is refused where P is no polynomial."""
        assert isinstance(self.structure, PolynomialSystem)
        return self.structure
