"""What every table says about a fit, in words."""

from sarscore.storage.record import Record

STATISTICS = {"loglik": "Log-likelihood", "aic": "AIC", "bic": "BIC", "loss": "Loss (D_n)"}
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
    "sandwich": "errors of equal variance, not necessarily normal",
    "gaussian": "normal errors of equal variance",
    "robust": "errors of unequal variance",
}


def model_label(record: Record) -> str:
    """A model's short name. Least squares fits no spatial parameter, whichever model was named."""
    if any(not name.startswith(("phi", "variance_ratio")) for name in record.spatial):
        return record.model.rpartition(".")[2]
    return "slx" if record.settings.get("durbin") else "linear"


def covariance_kind(record: Record) -> str | None:
    """The `cov` option behind a fit's standard errors; None if it has none."""
    return None if record.covariance is None else record.settings.get("cov")


def covariance_words(record: Record) -> str:
    """The kind of standard errors, and what it assumes."""
    kind = covariance_kind(record)
    if kind is None:
        return "not computed"
    return f"{kind} ({_ASSUMPTIONS[kind]})" if kind in _ASSUMPTIONS else kind


def regimes(record: Record) -> str | None:
    split = record.settings.get("regimes")
    return f"{split['name']} ({len(split['levels'])})" if split else None
