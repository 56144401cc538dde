"""A(θ) at one value of θ, as an operator: products, derivatives and solves on (n, k) blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from sarscore.linalg.blocks import DENSE_LIMIT
from sarscore.linalg.rows import row_count
from sarscore.linalg.shards import current_shards
from sarscore.linalg.solve import solve_shifted
from sarscore.linalg.sparse import is_differentiated
from sarscore.weights.operator import Operator


class Filter(ABC):
    """The matrix A that turns y into errors, and its derivative A_j in each spatial parameter."""

    margin = 0.1
    """Roughly the smallest eigenvalue of A: a solve's error is its residual over this."""

    probe_dtype = torch.float64
    _lu: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        """A @ block, or A' @ block."""

    @abstractmethod
    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        """A_j @ block, or A_j' @ block."""

    def expand(self, block: Tensor, count: int, transposed: bool = False) -> tuple[Tensor, list[Tensor]]:
        """The products with A and with all `count` derivatives, which may share work."""
        return self.apply(block, transposed), [self.derivative(j, block, transposed) for j in range(count)]

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        """A⁻¹ @ block, or its transpose's, to a relative error of about `accuracy`."""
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
            partial(self._shift, transposed=transposed),
            block,
            tolerance,
            partial(self._shift, transposed=not transposed),
        )

    def _shift(self, block: Tensor, transposed: bool) -> Tensor:
        """(I − A) @ block."""
        return block - self.apply(block, transposed)


class ShiftFilter(Filter):
    """A = I − Σ θ_k W_k."""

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
            image = torch.add(image, derivative, alpha=value)
        return image, derivatives

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        return super().solve(block, transposed, accuracy) if self._terms else block

    def _shift(self, block: Tensor, transposed: bool) -> Tensor:
        image = None
        for lag, value in self._terms:
            image = lag.product(block, transposed, value, add=image)
        return torch.zeros_like(block) if image is None else image


class ProductFilter(Filter):
    """A = outer · inner, where the first `split` parameters belong to the inner factor."""

    def __init__(self, outer: Filter, inner: Filter, split: int) -> None:
        self._outer, self._inner, self._split = outer, inner, split
        self.margin = outer.margin * inner.margin
        self.probe_dtype = torch.promote_types(outer.probe_dtype, inner.probe_dtype)

    def apply(self, block: Tensor, transposed: bool = False) -> Tensor:
        return _chain(self._inner.apply, self._outer.apply, block, transposed)

    def derivative(self, j: int, block: Tensor, transposed: bool = False) -> Tensor:
        if j < self._split:
            return _chain(partial(self._inner.derivative, j), self._outer.apply, block, transposed)
        return _chain(self._inner.apply, partial(self._outer.derivative, j - self._split), block, transposed)

    def solve(self, block: Tensor, transposed: bool = False, accuracy: float = 1e-10) -> Tensor:
        outer, inner = (partial(factor.solve, accuracy=accuracy / 2) for factor in (self._outer, self._inner))
        return _chain(outer, inner, block, transposed)


def _chain(
    first: Callable[[Tensor, bool], Tensor],
    second: Callable[[Tensor, bool], Tensor],
    block: Tensor,
    transposed: bool,
) -> Tensor:
    if transposed:
        first, second = second, first
    return second(first(block, transposed), transposed)


class AutogradFilter(Filter):
    """Any A(θ) given as differentiable products; the derivatives come from autograd."""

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
    """A(θ)' @ block, from a function that gives A(θ) @ block."""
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
    """∂ function(θ) / ∂θ_j."""
    direction = torch.zeros_like(theta)
    direction[j] = 1
    return torch.autograd.functional.jvp(function, theta, direction)[1]
