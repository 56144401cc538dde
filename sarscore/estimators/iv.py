"""Instrumental variables with no spatial parameter: the baseline of a table with endogenous regressors."""

from dataclasses import replace

from sarscore.estimators import needs
from sarscore.estimators.two_sls import TWO_SLS

IV = replace(
    TWO_SLS,
    needs=(needs.one_machine, needs.static, needs.independent_errors, needs.endogenous_regressors),
    options={},
    is_spatial=False,
)
