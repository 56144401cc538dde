"""A(θ) at one value of θ, as an operator: products, derivatives and solves on (n, k) blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from sarscore.linalg.autograd import is_differentiated
from sarscore.linalg.blocks import DENSE_LIMIT, added
from sarscore.linalg.rows import row_count
from sarscore.linalg.shards import current_shards
from sarscore.linalg.solve import solve_shifted
from sarscore.weights.operator import Operator


class Filter(ABC):
    """The spatial filter A, such as I − λW, at one θ, with its derivatives A_j = ∂A/∂θ_j.

    Every method takes (n, k) blocks, and each product that it returns has that shape.
    """

    margin = 0.1
    """Roughly the smallest eigenvalue of A: a solve's error is about its residual divided by this."""

    probe_dtype = torch.float64
    _lu: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        """Return A @ block, or A' @ block."""

    @abstractmethod
    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        """Return A_j @ block, or A_j' @ block."""

    def expand(self, block: Tensor, count: int, transposed: bool = False) -> tuple[Tensor, list[Tensor]]:
        """Return A @ block and a list of A_j @ block for all `count` parameters, or with A' and A_j'."""
        return self.apply(block, transposed), [self.derivative(j, block, transposed) for j in range(count)]

    def transposed_sum(self, j: int, first: Tensor, second: Tensor) -> Tensor:
        """Return A_j' @ first + A' @ second. This may overwrite `second`."""
        return added(self.derivative(j, first, True), self.apply(second, True))

    def times_G(
        self, block: Tensor, count: int, accuracy: float, by_derivatives: list[Tensor] | None = None
    ) -> list[Tensor]:
        """Return G_j @ block for all `count` parameters, where G_j = A_j A⁻¹.

        `accuracy` is that of the solves. `by_derivatives` is the list of A_j @ block, if the caller has it.
        """
        solved = self.solve(block, accuracy=accuracy) if count else block
        return [self.derivative(j, solved) for j in range(count)]

    def times_Gt(self, j: int, block: Tensor, accuracy: float, by_derivative: Tensor | None = None) -> Tensor:
        """Return G_j' @ block, where G_j = A_j A⁻¹. `by_derivative` is A_j' @ block, if the caller has it."""
        by_derivative = self.derivative(j, block, True) if by_derivative is None else by_derivative
        return self.solve(by_derivative, True, accuracy)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        """Return A⁻¹ @ block, or (A')⁻¹ @ block, to a relative error of about `accuracy`."""
        if row_count(len(block)) > DENSE_LIMIT:
            return self._iterate(block, transposed, max(accuracy * self.margin, 1e-13))
        if current_shards() is not None:  # no process can factor A, so iterate to the same precision
            return self._iterate(block.double(), transposed, 1e-12).to(block.dtype)
        if self._lu is None:
            dense = self.apply(torch.eye(len(block), dtype=torch.float64, device=block.device))
            self._lu = torch.linalg.lu_factor_ex(dense)[:2]
        solved = torch.linalg.lu_solve(*self._lu, block.double(), adjoint=transposed)
        return solved.to(block.dtype).contiguous()

    def _iterate(self, block: Tensor, transposed: bool, tolerance: float) -> Tensor:
        return solve_shifted(
            partial(self._lagged_part, transposed=transposed),
            block,
            tolerance,
            partial(self._lagged_part, transposed=not transposed),
        )

    def _lagged_part(self, block: Tensor, transposed: bool) -> Tensor:
        """Return (I − A) @ block, or (I − A') @ block."""
        return block - self.apply(block, transposed)


class SpatialFilter(Filter):
    """The filter A = I − Σ θ_k W_k, whose derivatives are A_k = −W_k."""

    def __init__(self, lags: Sequence[Operator], coefficients: Sequence[float]) -> None:
        self._lags, self._coefficients = lags, coefficients
        self._terms = [(lag, value) for lag, value in zip(lags, coefficients, strict=True) if value != 0]
        reach = sum(abs(value) * lag.spectral_radius for lag, value in self._terms)
        self.margin = max(1 - reach, 1e-3)
        # Single precision is ample for a random probe, until A nears a singular matrix.
        self.probe_dtype = torch.float32 if self.margin > 0.015 else torch.float64

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        image = block
        for lag, value in self._terms:
            image = lag.product(block, transposed, -value, add=image)
        return image

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return self._lags[j].product(block, transposed, -1.0)

    def expand(self, block: Tensor, count: int, transposed: bool = False) -> tuple[Tensor, list[Tensor]]:
        derivatives, image = [self.derivative(j, block, transposed) for j in range(count)], block
        for derivative, value in zip(derivatives, self._coefficients, strict=True):
            image = added(image, derivative, value)
        return image, derivatives

    def transposed_sum(self, j: int, first: Tensor, second: Tensor) -> Tensor:
        if len(self._lags) > 1:
            return super().transposed_sum(j, first, second)
        both = added(first, second, self._coefficients[0])
        return self._lags[0].product(both, True, -1.0, add=second, out=second)

    def times_G(
        self, block: Tensor, count: int, accuracy: float, by_derivatives: list[Tensor] | None = None
    ) -> list[Tensor]:
        if by_derivatives is None or len(self._lags) != 1:
            return super().times_G(block, count, accuracy)
        return [self.solve(by_derivatives[0], accuracy=accuracy)]  # W commutes with A

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return super().solve(block, transposed, accuracy) if self._terms else block

    def _lagged_part(self, block: Tensor, transposed: bool) -> Tensor:
        image = None
        for lag, value in self._terms:
            image = lag.product(block, transposed, value, add=image)
        return torch.zeros_like(block) if image is None else image


class ProductFilter(Filter):
    """The filter A = outer · inner, where the first `split` parameters belong to the inner factor.

    Set `commute` when both factors are functions of the same matrix, which saves solves.
    """

    def __init__(self, outer: Filter, inner: Filter, split: int, commute: bool = False) -> None:
        self._outer, self._inner, self._split, self._commute = outer, inner, split, commute
        self.margin = outer.margin * inner.margin
        self.probe_dtype = torch.promote_types(outer.probe_dtype, inner.probe_dtype)

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return _chain(self._inner.apply, self._outer.apply, block, transposed)

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        if j < self._split:
            return _chain(partial(self._inner.derivative, j), self._outer.apply, block, transposed)
        return _chain(self._inner.apply, partial(self._outer.derivative, j - self._split), block, transposed)

    def expand(self, block: Tensor, count: int, transposed: bool = False) -> tuple[Tensor, list[Tensor]]:
        factors = [(self._inner, self._split), (self._outer, count - self._split)]
        (first, of_first), (second, of_second) = factors[::-1] if transposed else factors
        halfway, early = first.expand(block, of_first, transposed)
        image, late = second.expand(halfway, of_second, transposed)
        early = [second.apply(derivative, transposed) for derivative in early]
        return image, late + early if transposed else early + late

    def times_G(
        self, block: Tensor, count: int, accuracy: float, by_derivatives: list[Tensor] | None = None
    ) -> list[Tensor]:
        if not self._commute:
            return super().times_G(block, count, accuracy)
        of_inner = self._inner.times_G(block, self._split, accuracy)
        return of_inner + self._outer.times_G(block, count - self._split, accuracy)

    def times_Gt(self, j: int, block: Tensor, accuracy: float, by_derivative: Tensor | None = None) -> Tensor:
        if j >= self._split:  # the inner factor cancels
            return self._outer.times_Gt(j - self._split, block, accuracy)
        if self._commute:
            return self._inner.times_Gt(j, block, accuracy)
        return super().times_Gt(j, block, accuracy, by_derivative)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        outer, inner = (partial(factor.solve, accuracy=accuracy / 2) for factor in (self._outer, self._inner))
        return _chain(outer, inner, block, transposed)


def _chain(
    first: Callable[[Tensor, bool], Tensor],
    second: Callable[[Tensor, bool], Tensor],
    block: Tensor,
    transposed: bool,
) -> Tensor:
    """Return second @ first @ block, or with `transposed` first' @ second' @ block."""
    if transposed:
        first, second = second, first
    return second(first(block, transposed), transposed)


class AutogradFilter(Filter):
    """Any filter, given as differentiable functions (θ, v) ↦ A(θ)v and A(θ)'v. Autograd gives each A_j."""

    def __init__(
        self,
        product: Callable[[Tensor, Tensor], Tensor],
        transposed_product: Callable[[Tensor, Tensor], Tensor],
        theta: Tensor,
    ) -> None:
        self._products, self._theta = (product, transposed_product), theta

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return self._products[transposed](self._theta, block).detach()

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        return partial_derivative(lambda theta: self._products[transposed](theta, block), self._theta, j)


def transposed_product(product: Callable[[Tensor, Tensor], Tensor], theta: Tensor, block: Tensor) -> Tensor:
    """Return A(θ)' @ block by autograd, where product(θ, v) gives A(θ) @ v."""
    if torch.is_inference_mode_enabled():  # autograd cannot use the tensors made there, only copies
        with torch.inference_mode(False), torch.no_grad():
            return transposed_product(product, theta.clone(), block.clone())
    if is_differentiated(block.detach()):  # inside a torch.func transform
        return torch.func.vjp(partial(product, theta), torch.zeros_like(block))[1](block)[0]
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        origin = torch.zeros_like(block, requires_grad=True)
        return torch.autograd.grad(product(theta, origin), origin, block, create_graph=differentiable)[0]


def partial_derivative(function: Callable[[Tensor], Tensor], theta: Tensor, j: int) -> Tensor:
    """Return ∂ function(θ) / ∂θ_j, in the shape of the function's value."""
    direction = torch.zeros_like(theta)
    direction[j] = 1
    return torch.autograd.functional.jvp(function, theta, direction)[1]
