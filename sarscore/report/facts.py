"""The descriptions of a fit that summaries, comparisons and plots share."""

import math

from sarscore.errors import counted
from sarscore.storage.record import Record

STATISTICS = {
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "loss": "Loss (D_n)",
    "largest_root": "Largest root",
}
NOT_CONVERGED = "The fit did not converge: do not rely on these estimates."
PANEL_EFFECTS = {
    "unit": "unit fixed effects",
    "twoway": "unit and period fixed effects",
    "time": "period fixed effects",
    "none": "no effects: pooled",
    "random": "random unit effects",
    "random_kkp": "spatially correlated random unit effects",
}

_ASSUMPTIONS = {
    "sandwich": "sandwich (they assume equal variances, not normality; not White's)",
    "gaussian": "gaussian (they assume normal errors of equal variance)",
    "robust": "robust (they allow unequal variances)",
    "cluster": "clustered",
    "hac": "HAC (they allow unequal variances and correlation)",
}


def model_label(record: Record) -> str:
    """Return the model's short name, such as "sar"; "slx" or "linear" if no spatial parameter was fitted."""
    if any(not name.startswith(("phi", "variance_ratio")) for name in record.spatial):
        return record.model.rpartition(".")[2]
    return "slx" if record.settings.get("durbin") else "linear"


def covariance_kind(record: Record) -> str | None:
    """Return the `cov` option behind a fit's standard errors, or None if it has none."""
    return None if record.covariance is None else record.settings.get("cov")


def covariance_words(record: Record) -> str:
    """Return a phrase that names the kind of standard errors, what they assume, and any t law."""
    kind = covariance_kind(record)
    if kind is None:
        return "not computed"
    words, detail = _ASSUMPTIONS.get(kind, kind), record.settings.get("cov_detail")
    if detail:
        words += f"{' ' if kind == 'cluster' else '; '}{detail}"
    if math.isfinite(record.t_dof):
        words += f"; t with {counted(int(record.t_dof), 'degree')} of freedom"
    return words


def estimated_bias(record: Record) -> str | None:
    """Return a phrase with the estimates' bias due to heteroskedasticity, or None if it was not estimated."""
    known = {key: value for key, value in record.statistics.items() if math.isfinite(value)}
    each = [f"{name} {known[f'{name}_bias']:.2g}" for name in record.spatial if f"{name}_bias" in known]
    parts = [", ".join(each)] if each else []
    if "largest_bias" in known:
        parts.append(f"at most {known['largest_bias']:.2f} standard errors in any coefficient")
    return "; ".join(parts) or None


def regimes(record: Record) -> str | None:
    """Return the regimes' variable and their number, as in "region (4)", or None if there are no regimes."""
    split = record.settings.get("regimes")
    return f"{split['name']} ({len(split['levels'])})" if split else None
