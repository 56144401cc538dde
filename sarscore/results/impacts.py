"""A fit's impacts, as a table."""

import pandas as pd
import torch

from sarscore.inference import impacts
from sarscore.inference.covariance import uses_exact_traces
from sarscore.linalg.rows import varying_columns
from sarscore.problem.assembly import regressors
from sarscore.results.fitted import Fitted
from sarscore.storage.record import critical_value, two_sided_pvalues


@torch.no_grad()
def impacts_of(fit: Fitted, level: float) -> pd.DataFrame:
    fit.require_an_estimate("impacts")
    dataset = fit.dataset
    model, weights = fit.model_on(dataset)
    X = regressors(dataset)
    columns = varying_columns(X.values)
    exact = uses_exact_traces(dataset.weights[0].n, fit.record.settings["traces"])
    tables = impacts.effects(
        model,
        weights,
        fit.values(dataset.y),
        fit.record.covariance_or_nan,
        columns,
        exact,
        fit.record.settings["seed"],
    )
    frame = {kind: table[:, 0] for kind, table in tables.items()}
    for kind, table in tables.items():
        value, error = table.T
        reach = critical_value(level) * error
        frame |= {f"{kind}_se": error, f"{kind}_lower": value - reach, f"{kind}_upper": value + reach}
        frame[f"{kind}_pvalue"] = two_sided_pvalues(value, error)
    return pd.DataFrame(frame, index=[X.names[column] for column in columns])
