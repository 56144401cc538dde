"""A fit's table as plain values, for programs to read."""

from dataclasses import asdict
from typing import Any

from sarscore.storage.record import Record
from sarscore.storage.values import plain


def describe(record: Record) -> dict[str, Any]:
    """Return everything in a fit's summary as a dict in JSON's types. A number not computed is None."""
    return plain(
        {
            "params": record.params,
            "std_errors": record.std_errors,
            "pvalues": record.pvalues,
            "conf_int": record.conf_int(),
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
            "marginalized": record.marginalized,
            "absorbed": record.absorbed,
            "instruments": record.tables.get("instruments"),
            "statistics": record.statistics,
            "settings": record.settings,
            "warnings": record.warnings,
            "notes": record.notes,
            "version": record.version,
        }
    )
