"""Every call that a refusal, a warning or a note advises must work, for every model and estimator."""

import itertools
import re
import warnings
from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest

import sarscore
from sarscore import SarscoreError, api
from sarscore.data.prepare import prepare
from sarscore.estimators import solution
from sarscore.estimators.registry import ESTIMATORS
from sarscore.models.registry import MODELS

N, PERIODS = 49, 3
CALL = re.compile(r'(?:model|estimator|cov)="\w+"(?:(?: with | and )(?:\w+="\w+"|no \w+=))*')
LINKS = dense.lattice(7).toarray() > 0
W = LINKS / LINKS.sum(1, keepdims=True)
WEIGHTS = sarscore.Weights(W, ids=range(N))
SYMMETRIC = sarscore.Weights(LINKS, ids=range(N), normalize="spectral")
SECOND = sarscore.Weights(dense.network(N, 1), ids=range(N))


def simulate():
    """Variances that rise steeply with x and at the lattice's border, so that notes and warnings appear."""
    rng = np.random.default_rng(0)
    x, q, z, noise = rng.normal(size=(4, N, PERIODS))
    errors = noise * np.exp(x / 1.5) * (5 - LINKS.sum(1, keepdims=True))
    unit, period = np.divmod(np.arange(N * PERIODS), PERIODS)
    columns = {"y": dense.solve(W, 0.4, 1 + 3 * x + errors), "x": x, "q": q, "z": z, "e": 2 * q + noise}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return table.assign(unit=unit, period=period, group=unit // 2, region=unit % 4)


PANEL = simulate()
SECTION = PANEL[PANEL.period == 0]
SITUATIONS = {
    "plain": {},
    "intercept alone": {"formula": "y ~ 1"},
    "lbfgs": {"solver": "lbfgs"},
    "endogenous": {"endog": "e", "instruments": "q"},
    "two matrices": {"weights": "two"},
    "panel": {"time": "period"},
    "random effects": {"time": "period", "effects": "random"},
    "absorbed": {"formula": "y ~ x | region"},
}
KINDS = {"sandwich": {}, "robust": {}, "cluster": {"cluster": "group"}}
COMMON = [("sandwich", "2sls"), ("robust", "improved")]


class Accepted(Exception):
    """A call passed every check that comes before estimation."""


@cache
def prepared(formula, panel, weights, items):
    return prepare(formula, PANEL if panel else SECTION, list(weights), **dict(items))


def prepare_once(formula, table, weights, **options):
    return prepared(formula, table is PANEL, tuple(weights), frozen(options))


def stop(*_):
    raise Accepted


@cache
def messages(items):
    """What a call says, and whether it was refused."""
    options = dict(items)
    table, formula = PANEL if "time" in options else SECTION, options.pop("formula", "y ~ x")
    weights = SYMMETRIC if options["model"] == "car" else WEIGHTS
    weights = [weights, SECOND] if options.pop("weights", None) else weights
    try:
        with warnings.catch_warnings(action="ignore"):
            result = sarscore.fit(formula, table, weights, id="unit", **options)
    except Accepted:
        return [], False
    except SarscoreError as error:
        return [str(error)], True
    return result.warnings + result.notes, False


def advised(message, options):
    for call in CALL.findall(message):
        changed = options | dict(re.findall(r'(\w+)="(\w+)"', call))
        changed = {key: value for key, value in changed.items() if f"no {key}=" not in call}
        if changed != options:
            yield changed


def frozen(options):
    return tuple(sorted(options.items()))


def calls(situation):
    """Every model and estimator. Beyond the plain case, fits that would succeed are mostly left out."""
    for model, estimator, cov in itertools.product(MODELS, ESTIMATORS, KINDS):
        options = {"model": model, "estimator": estimator, "cov": cov, **KINDS[cov], **SITUATIONS[situation]}
        options |= {"covariates": "z"} if MODELS[model].takes_covariates else {}
        if cov == "cluster" or (cov, estimator) in COMMON or (situation, cov) == ("plain", "sandwich"):
            yield options


@pytest.mark.parametrize("situation", SITUATIONS)
def test_all_advice_works(situation, monkeypatch):
    monkeypatch.setattr(api, "prepare", prepare_once)
    if situation not in ("plain", "intercept alone"):
        monkeypatch.setattr(solution, "attempt", stop)
    followed, failures = 0, []
    for options in calls(situation):
        texts = messages(frozen(options))[0]
        if texts and texts == messages(frozen(options | {"estimator": "lse", "cov": "hac", "hops": 9}))[0]:
            continue  # the model itself does not fit these data, whatever the estimator
        for message, changed in ((text, changed) for text in texts for changed in advised(text, options)):
            said, refused = messages(frozen(changed))
            followed += 1
            if refused:
                failures.append(f"{options}: {message} -> {said[0]}")
    assert followed > 100 or situation != "plain"
    assert not failures, "\n".join(failures[:10])
