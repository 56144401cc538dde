"""Score matching's equations for θ once β and σ² are concentrated out, and the second step that gives those.

With H_j, G_j and P as in `scores`, the equation of each spatial parameter is −(η'N_jη + l_j'η) = 0:

    N_j = A P H_j        H_j = A_j' + A'(G_j − τ_j I)        τ_j = ∂ log tr(P A'A) / ∂θ_j
    l_j = A P h_j        h_j = the residuals of A'c_j on A'X, by least squares with the weights P

N_j has no trace, and the expected Hessian is h_j'P h_l + tr(H_j'P H_l). As a sum of squares that stays
accurate near λ = 1, where G is huge.
"""

import math
from functools import cache, cached_property

import torch
from torch import Tensor

from sarscore.inference.covariance.equations import Equations, invert
from sarscore.inference.covariance.observed import least_squares_hessian, score_matching_hessian
from sarscore.inference.point import Point
from sarscore.inference.scores import likelihood_images, matching_images, precision_for
from sarscore.linalg.blocks import added, converted, for_products, join_columns
from sarscore.linalg.rows import cross
from sarscore.linear_quadratic.form import form_of
from sarscore.linear_quadratic.probes import Quadratics, Replicates


class ConcentratedScore:
    """Those equations at a point. `shares` holds τ, `linear` l as an (n, d) block, and `linear_hessian` h'Ph.

    `regressor_gram` is X'A P A'X, and `overlaps` the (p, d) coefficients of A'c on A'X.
    """

    def __init__(self, point: Point, exact: bool) -> None:
        self.point, self.exact, problem = point, exact, point.problem
        self._A, self._P = point.filter, problem.preconditioner
        self.dtype, self.accuracy = precision_for(self._A, exact)
        trace, slopes = problem.system.trace_derivatives(point.spatial, self._P, 1)
        self.trace, self.shares = float(trace), (slopes / trace).tolist()
        self.expected = point.expected_slopes(1e-10 if exact else 1e-3)
        if (key := (ConcentratedScore, exact)) not in point.shared:
            point.shared[key] = self._concentrated()
        self.regressor_gram, self.overlaps, self.linear, self.linear_hessian = point.shared[key]

    def _concentrated(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        gram = self._regressor_gram()
        overlaps = invert(gram) @ self.point.along(self.squared(self.expected))[self.point.d :]
        residuals = added(self.expected, self._regressors_times(overlaps), -1)
        filtered = self._A.apply(for_products(converted(residuals, self.dtype)), True)
        weighted = self._P.times(filtered)
        return gram, overlaps, self._A.apply(weighted), cross(filtered, weighted).double()

    def squared(self, block: Tensor) -> Tensor:
        """Return A P A' @ block, in the probes' precision."""
        return self._A.apply(self._P.times(self._A.apply(for_products(converted(block, self.dtype)), True)))

    def _regressors_times(self, coefficients: Tensor) -> Tensor:
        return self.point.combined(torch.nn.functional.pad(coefficients, (0, 0, self.point.d, 0)))

    def _regressor_gram(self) -> Tensor:
        """Return X'A P A'X in the point's coordinates. The search has usually found it already."""
        point, problem, d, p = self.point, self.point.problem, self.point.d, self.point.p
        if point.score_gram is None:
            regressors = for_products(converted(point.jacobian[:, d:], self.dtype))
            filtered = self._P.root(self._A.apply(regressors, True))
            return cross(filtered, filtered).double()
        axes = problem.regression.upper[:p, :p] @ point.to_parameters[d:-1, d:-1] / math.sqrt(point.sigma2)
        return axes.T @ axes.new_tensor(point.score_gram) @ axes

    def hessians(self, replicates: Replicates) -> Tensor:
        """Return a batch of the (d, d) expected Hessians, from the moments of a form of `equations`."""
        return self.linear_hessian + replicates.by_products[:, : self.point.d, : self.point.d]

    def values(self) -> Tensor:
        """Return the (d,) values of the equations in the sample, which need no solve."""
        point, d = self.point, self.point.d
        score, derivatives = self._A.expand(point.errors, d, transposed=True)
        weighted = self._P.times(score)
        pulls = point.along(self._A.apply(weighted))[:, 0]
        own = torch.cat([cross(weighted, derivative)[0] for derivative in derivatives])
        return (
            pulls[d:] @ self.overlaps
            - pulls[:d]
            - own
            + own.new_tensor(self.shares) * cross(score, weighted)[0]
        )

    def equations(
        self, *, own_beta: bool = False, compared: bool = False, observed: bool = False
    ) -> Equations:
        """Return the equations of θ, and then those of β and σ²: the likelihood's (Theorem 4), or `own_beta`.

        If `compared`, the likelihood's score for θ comes between them, and so is followed by the rest of it.
        If `observed`, d last elements hold what the observed Hessian adds to l. The form's by-products are
        each P^½H_j, and if `compared` each G_j.
        """
        point, A, P, d = self.point, self._A, self._P, self.point.d
        second = 2 * d if compared else d
        size = second + point.p + 1

        def apply(block: Tensor) -> list[Tensor]:
            by_G = A.times_G(block, d, self.accuracy)
            images, by_H, squared = matching_images(A, P, block, by_G, self.shares, self.accuracy)
            by_products = [P.root(image) for image in by_H]
            if compared:
                images += likelihood_images(A, block, by_G, self.accuracy)
                by_products += [P.to_rows(image) for image in by_G]
            return [*images, squared if own_beta else block, *by_products]

        scales = [-0.5] * second + [1.0 if own_beta else 0.5]
        regressors = self.squared(point.jacobian[:, d:]) if own_beta else point.jacobian[:, d:]
        linear = [self.linear, *[self.expected] * compared, regressors, torch.zeros_like(point.errors)]
        if observed:
            linear.append(self.squared(self._regressors_times(self.overlaps - self._observed[1])))
        form = form_of(
            Quadratics(apply, [*range(second), size - 1], scales, self.dtype),
            join_columns(linear, torch.float64).neg_(),
        )

        def two_steps(inverses: Tensor, following: Tensor) -> Tensor:
            """Return a batch of Ξ, from those of θ's inverse Hessian and of the Jacobian's other rows."""
            rest, influence = (
                invert(following[:, :, d:]),
                inverses.new_zeros(len(inverses), d + point.p + 1, form.d),
            )
            influence[:, :d, :d] = inverses
            influence[:, d:, :d] = -rest @ following[:, :, :d] @ inverses
            influence[:, d:, second:size] = rest
            return influence

        def expected(replicates: Replicates) -> Tensor:
            rows = (
                replicates.gaussian[:, second:size, d:size]
                if compared
                else self._expected_rows(own_beta)[None]
            )
            return two_steps(invert(self.hessians(replicates)), rows)

        @cache
        def at_sample() -> Tensor:
            inverse, _, hessian = self._observed
            influence = two_steps(
                inverse[None], (hessian if own_beta else least_squares_hessian(point))[None, d:]
            )
            influence[:, :, size:] = influence[:, :, :d]
            return influence

        return Equations(form, expected, True, (lambda replicates: at_sample()) if observed else None)

    @cached_property
    def _observed(self) -> tuple[Tensor, Tensor, Tensor]:
        """The inverse of the observed Hessian in θ once it is concentrated, its `overlaps`, and all of it."""
        d, hessian = self.point.d, score_matching_hessian(self.point, self.dtype, self.regressor_gram)
        rows = invert(hessian)[:d]
        return rows[:, :d], -(invert(rows[:, :d]) @ rows[:, d:-1]).T, hessian

    def _expected_rows(self, own_beta: bool) -> Tensor:
        """Return minus the expected derivatives of the equations of β and σ², (p + 1, d + p + 1).

        For the likelihood's σ², the sample's own slope in θ stands for tr G, which would take probes.
        """
        point, d = self.point, self.point.d
        rows = point.errors.new_zeros(point.p + 1, d + point.p + 1)
        if own_beta:
            rows[:-1, :d], rows[:-1, d:-1] = self.regressor_gram @ self.overlaps, self.regressor_gram
            rows[-1, :d], rows[-1, -1] = rows.new_tensor(self.shares) * -self.trace, self.trace
            return rows
        slopes = point.along(join_columns([self.expected, point.errors]))
        rows[:-1, :d], rows[-1, :d], rows[-1, -1] = slopes[d:, :d], -slopes[:d, d], point.problem.dof / 2
        rows[:-1, d:-1].diagonal().fill_(point.n)
        return rows
