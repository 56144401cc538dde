"""The covariance of estimating equations when units or clusters are independent, from Theorem 1's moments."""

from torch import Tensor

from sarscore.inference.cautions import caution
from sarscore.inference.covariance import clusters
from sarscore.inference.covariance.equations import Covariance, Equations, Influence
from sarscore.inference.covariance.hubs import share_of_hubs
from sarscore.inference.covariance.moments import ROBUST_TARGET_ERROR, moments_under
from sarscore.inference.covariance.options import CovarianceOptions
from sarscore.inference.covariance.probing import (
    TARGET_ERROR,
    probe_further,
)
from sarscore.inference.point import Point
from sarscore.linear_quadratic.probes import FormMoments, Replicates
from sarscore.linear_quadratic.unequal import UnequalMoments

BIAS_LIMIT = 0.5
"""The bias, in standard errors, above which a 95% interval covers less than 92% of the time."""

_FAR_APART = 2.0  # the ratio of the standard errors that the two Jacobians give
_BIAS_ERROR = 0.1  # in standard errors


def for_independent_units(point: Point, equations: Equations, options: CovarianceOptions) -> Covariance:
    """Return Ξ Var(s) Ξ'. Probes are added until a jackknife finds the standard errors settled."""
    moments = moments_under(point, equations.form, options, equations)
    unequal = isinstance(moments, UnequalMoments)
    while True:
        influence, matrices, apart = sandwiches(point, equations, moments)
        variances = matrices.diagonal(dim1=1, dim2=2)
        error, bias = moments.relative_error(variances.cpu().numpy()) / 2, None
        excess = error / (ROBUST_TARGET_ERROR if unequal else TARGET_ERROR)
        if isinstance(moments, UnequalMoments):
            # Like σ², a law's own variances are whatever the unequal ones average to, and so have no bias.
            of_the_model = influence.reshape(-1, *influence.shape[-2:])[0].clone()
            of_the_model[len(point.problem.error_law.spatial_bounds) : point.d] = 0
            bias, doubt = _bias(moments, of_the_model, variances[0])
            excess = max(excess, doubt)
        if options.rough or not probe_further(point, moments, excess, options.traces):
            break
    if apart is not None:
        _warn_of_curvature(point, *apart)
    found = Covariance(matrices[0].cpu().numpy(), mc_error=error, probes=moments.probes)
    if isinstance(moments, UnequalMoments) and bias is not None and point.d and moments.may_have_bias:
        found.bias = bias.cpu().numpy()
    rows = point.problem.rows
    if options.cov == "cluster":
        count, found.detail, found.notes = clusters.describe(rows, rows.clusters)
        found.statistics["clusters"] = float(count)
    elif options.cov == "robust" and rows.is_panel:
        found.detail = "any correlation within a unit"
        found.statistics["clusters"] = float(rows.count(rows.panel.units))
    elif options.cov == "robust" and options.leverage:
        found.detail = "adjusted for leverage"
    return found


def sandwiches(
    point: Point, equations: Equations, moments: FormMoments
) -> tuple[Tensor, Tensor, tuple[int, float] | None]:
    """Return batches of the parameters' influence and covariance, from moments that start with the form's.

    Unequal variances take the observed Jacobian. If the expected one gives some θ_j a far different standard
    error, the wider is used, and the last item is j with the ratio of the observed one's to the other's.
    """
    size = equations.form.d

    def sandwich(of_moments: Influence, replicates: Replicates) -> tuple[Tensor, Tensor]:
        influence = point.to_parameters @ of_moments(replicates.of_first(size))
        return influence, influence @ moments.covariances()[:, :size, :size] @ influence.mT

    if not isinstance(moments, UnequalMoments) or equations.observed is None:
        return *sandwich(equations.influence, moments.replicates()), None
    observed = sandwich(equations.observed, moments.replicates())
    if not (count := len(point.problem.error_law.spatial_bounds)):
        return *observed, None
    expected = sandwich(equations.influence, moments.at_residuals())
    ratios = (observed[1][0].diagonal() / expected[1][0].diagonal())[:count].sqrt().nan_to_num(1.0)
    if ratios.min() < 1 / _FAR_APART:
        return *expected, (int(ratios.argmin()), float(ratios.min()))
    return *observed, (int(ratios.argmax()), float(ratios.max())) if ratios.max() > _FAR_APART else None


def _warn_of_curvature(point: Point, j: int, ratio: float) -> None:
    name, has_hubs = point.problem.model.spatial_names[j], share_of_hubs(point) > 0
    caution(
        "These standard errors may not hold. They rest on the criterion's curvature, which is far from what "
        f"the model expects: the observed curvature gives {name} a standard error "
        f"{max(ratio, 1 / ratio):.1f} times {'smaller' if ratio < 1 else 'larger'} than the expected one "
        f"does, and the wider is shown. A wrong model can cause this, and so can "
        f"{'a few units that are the neighbours of very many' if has_hubs else 'a small sample'}.",
        *["preconditioned"] * has_hubs,
        "robust",
    )


def _bias(moments: UnequalMoments, influence: Tensor, variances: Tensor) -> tuple[Tensor, float]:
    """Return the bias, and its probes' error over what is needed to tell whether it passes the limit."""
    of_form, noise = moments.bias()
    bias = influence @ of_form
    shares = (bias.abs() / variances.sqrt())[:-1]
    errors = ((influence @ noise * influence).sum(1) / variances).clamp_min(0).sqrt()[:-1]
    if not len(shares):
        return bias, 0.0
    return bias, float((errors / ((shares - BIAS_LIMIT).abs() / 3).clamp_min(_BIAS_ERROR)).max())
