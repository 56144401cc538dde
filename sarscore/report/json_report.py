"""A fit's table as plain values, for programs to read."""

from dataclasses import asdict
from typing import Any

from sarscore.results import Result
from sarscore.storage_values import plain


def describe(result: Result) -> dict[str, Any]:
    """Everything in the summary, in JSON's types. A number that was not computed is None."""
    record = result._record
    return plain(
        {
            "params": result.params,
            "std_errors": result.std_errors,
            "pvalues": result.pvalues,
            "conf_int": result.conf_int(),
            "nobs": record.nobs,
            "converged": record.converged,
            "formula": record.formula,
            "response": record.response,
            "model": record.model,
            "estimator": record.estimator,
            "spatial": record.spatial,
            "periods": record.periods,
            "effects": record.effects,
            "weights": [asdict(weights) for weights in record.weights],
            "dropped": record.dropped,
            "statistics": record.statistics,
            "settings": record.settings,
            "warnings": record.warnings,
            "notes": record.notes,
            "version": record.version,
        }
    )
