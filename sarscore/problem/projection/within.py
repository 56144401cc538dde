"""A balanced panel's quick path: Lee and Yu's (2010) orthonormal within transformation."""

from dataclasses import dataclass

from torch import Tensor

from sarscore.problem.projection.base import Projection
from sarscore.weights.panel import remove_constant, restore_constant


@dataclass(frozen=True)
class WithinProjection(Projection):
    """Removes the effects of units, of periods or of both, from rows that run unit by unit.

    It keeps the coordinates that are orthogonal to the constant. So T periods become T − 1 uncorrelated
    cross-sections, and with period effects n units become n − 1.
    """

    periods: int
    of_units: bool
    of_periods: bool

    def remove(self, block: Tensor) -> Tensor:
        cube = block.reshape(len(block) // self.periods, self.periods, block.shape[1])
        cube = remove_constant(cube, 1) if self.of_units else cube
        return (remove_constant(cube, 0) if self.of_periods else cube).flatten(0, 1)

    def restore(self, block: Tensor) -> Tensor:
        """Return a vector or block on the panel's rows. After `remove`, that is the demeaned data."""
        sections = self.periods - self.of_units
        cube = block.reshape(len(block) // sections, sections, *block.shape[1:])
        cube = restore_constant(cube, 0) if self.of_periods else cube
        return (restore_constant(cube, 1) if self.of_units else cube).flatten(0, 1)
