"""The interface of a projection Q, and the projection that takes nothing out."""

from torch import Tensor

from sarscore.models.core.filters import Filter


class Projection:
    """Takes out of the errors every direction that an unknown other than θ and β could explain.

    It does so in one of two ways. The quick one changes coordinates once, by `remove`, and the problem's
    rows are then those coordinates. The general one keeps the data's rows and solves for the unknowns at
    each θ, in `__call__`. Code that uses both `restore` and `__call__` serves either. Here Q = I.
    """

    has_unknowns = False
    """Whether missing values or effects are solved for at each θ."""

    is_invariant = True
    """Whether W maps the directions that are taken out into themselves.

    What is left then follows the same spatial model, and has an ordinary likelihood. Otherwise estimators
    use equations that are adjusted for Q, and tests allow for Q's unequal diagonal.
    """

    is_fixed = True
    """Whether Q is the same at every θ."""

    @property
    def rank(self) -> int:
        """The number of directions that `__call__` takes out."""
        return 0

    def remove(self, block: Tensor) -> Tensor:
        """Return a block on the data's rows in the problem's coordinates."""
        return block

    def restore(self, block: Tensor) -> Tensor:
        """Return a vector or block in the problem's coordinates on the data's rows."""
        return block

    def __call__(self, theta: Tensor, block: Tensor) -> Tensor:
        """Return Q @ block, for an (n, k) block of errors in the problem's coordinates."""
        return block

    def restricted(self, theta: Tensor, A: Filter) -> Filter:
        """Return QAQ if the projection is invariant, and otherwise A itself."""
        return A
