"""An option that changes nothing says so, and no message claims what the next call denies."""

import re
import warnings

import grid
import pytest

import sarscore
from sarscore import SarscoreError
from sarscore.models.registry import MODELS


def fit(request, **more):
    formula, table, weights, options = grid.call_of(request)
    with warnings.catch_warnings(action="ignore"):
        return sarscore.fit(formula, table, weights, **options | {"cov": None} | more)


@pytest.mark.parametrize(
    ("request_", "option", "reason"),
    [
        ("absorbed sar qmle sandwich", {"logdet": "eigen"}, "takes no determinant"),
        ("plain mess qmle sandwich", {"logdet": "eigen"}, "no determinant"),
        ("plain sar default sandwich", {"logdet": "eigen"}, "serves qmle, gmm, one_step."),
        ("plain sar qmle sandwich", {"steps": 3}, "serves one_step."),
        ("plain sem qmle sandwich", {"steps": 3}, "serves gs2sls."),
        ("plain sar gs2sls sandwich", {"steps": 3}, "no lag of the errors"),
    ],
)
def test_an_unused_option_brings_a_warning_and_the_same_numbers(request_, option, reason):
    result, (name,) = fit(request_, **option), option
    (warning,) = [text for text in result.warnings if text.startswith(f"{name}= does not apply")]
    assert reason in warning
    assert result.params.equals(fit(request_).params)
    for served in re.findall(r"\w+", warning.partition(" it serves ")[2].partition(".")[0]):
        assert not any(
            "does not apply" in text for text in fit(request_, **option, estimator=served).warnings
        )


@pytest.mark.parametrize("data", ["plain", "random", "dynamic"])
def test_a_determinant_that_is_taken_brings_none(data):
    result = fit(f"{data} sar qmle sandwich", logdet="eigen")
    assert not any("does not apply" in text for text in result.warnings)


@pytest.mark.parametrize("data", ["plain", "absorbed", "missing_y", "random", "regime_variances", "dynamic"])
def test_lbfgs_is_said_to_serve_only_what_it_serves(data):
    served, said = set(), set()
    for name in ("improved", "preconditioned", "qsm", "qmle", "2sls"):
        try:
            fit(f"{data} sar {name} sandwich", solver="lbfgs")
            served.add(name)
        except SarscoreError as error:
            said |= set(re.findall(r"\w+", str(error).partition(" it serves ")[2].partition(".")[0]))
    assert said <= served
    assert served == {"plain": {"improved", "preconditioned", "qsm", "qmle"}, "dynamic": {"qmle"}}.get(
        data, set()
    )


@pytest.mark.parametrize("data", ["dynamic", "random", "regime_lags", "regime_variances", "absorbed"])
def test_a_feature_serves_exactly_the_models_that_its_refusal_lists(data):
    with pytest.raises(SarscoreError, match="the models") as refusal:
        fit(f"{data} mess default sandwich")
    listed = set(re.findall(r"\w+", str(refusal.value).partition("the models")[2].partition(".")[0]))

    def is_fitted(model):
        try:
            return fit(f"{data} {model} default sandwich") is not None
        except SarscoreError:
            return False

    assert set(filter(is_fitted, MODELS)) == listed & set(MODELS)
