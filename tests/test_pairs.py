"""Every pair of features fits with no estimator named, and finds the truth of simulated data."""

import itertools
import re
from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest

import sarscore

pytestmark = pytest.mark.usefixtures("quiet")

FEATURES = ["missing y", "absorbed", "two-way", "gaps", "regimes", "case weights", "endogenous"]
PAIRS = list(itertools.combinations(FEATURES, 2))
MODELS = {"sar": {"lambda": 0.4}, "sem": {"rho": 0.4}, "sac": {"lambda": 0.4, "rho": 0.3}}
ERRORS = {"default": {}, "robust": {"cov": "robust"}, "cluster": {"cov": "cluster", "cluster": "block"}}
LEAST_SHARES = {"default": 0.92, "robust": 0.92, "cluster": 0.6}


@cache
def lattice(side):
    W = dense.lattice(side).toarray()
    return W, sarscore.Weights(W, ids=range(side**2))


def request(pair, model):
    """The arguments of `fit`, and the truth, for data that really have each of the two features."""
    is_panel = "two-way" in pair or "gaps" in pair
    side, periods = (18, 6) if is_panel else (36, 1)
    (W, weights), truth = lattice(side), dict(MODELS[model])
    random, shape = np.random.default_rng(PAIRS.index(pair)), (side**2, periods)
    unit, year = np.indices(shape)
    x, z, q, errors = random.normal(size=(4, *shape))
    group, half, size = random.integers(0, 12, shape), unit % 2, np.exp(random.normal(size=shape))
    formula, options, effects = "y ~ x + z", {"id": "id", "model": model}, np.zeros(shape)
    if is_panel:
        effects += 3 + random.normal(size=(side**2, 1))
        options["time"] = "year"
    if "two-way" in pair:
        effects += random.normal(size=periods)
        options["effects"] = "twoway"
    if "absorbed" in pair:
        effects += random.normal(size=12)[group]
        formula += " | group"
    x = x + effects
    if "endogenous" in pair:
        z = 0.6 * z + q + errors
        options |= {"endog": "z", "instruments": "q"}
    if "case weights" in pair:
        errors = errors / np.sqrt(size)
        options["case_weights"] = "size"
    slopes = 1 + half * ("regimes" in pair)
    if "regimes" in pair:
        options |= {"regimes": "half", "vary": "x"}
    truth |= {"x|half=0": 1, "x|half=1": 2} if "regimes" in pair else {"x": 1}
    shocks = slopes * x - z + effects + dense.solve(W, truth.get("rho", 0), errors)
    y = dense.solve(W, truth.get("lambda", 0), shocks)
    if "missing y" in pair:
        y[random.random(shape) < 0.05] = np.nan
        options["missing"] = "marginalize"
    columns = {"id": unit, "year": year, "y": y, "x": x, "z": z, "q": q, "group": group, "half": half}
    columns |= {"size": size, "block": unit // side // 3 * side + unit % side // 3}
    present = random.random(shape) > 0.05 * ("gaps" in pair)
    table = pd.DataFrame({name: values[present] for name, values in columns.items()})
    return (formula, table, weights), options, pd.Series(truth | {"z": -1})


def advised(message, options):
    """The options once a message's first advice is taken, or None if it gives none."""
    advice = re.search(r'(?:Use|need) ((?:model|estimator|effects)=".*?)(?:,? or |[.;](?: |$))', message)
    if advice is None:
        return None
    dropped = re.findall(r"no (\w+)=", advice[1])
    changed = options | dict(re.findall(r'(\w+)="(\w+)"', advice[1]))
    return {name: value for name, value in changed.items() if name not in dropped}


def fits_or_is_advised(arguments, options):
    """The fit, or None if it is refused. A refusal's advice must then lead to a fit."""
    try:
        return sarscore.fit(*arguments, **options)
    except sarscore.SarscoreError as refusal:
        changed = advised(str(refusal), options)
        assert changed is not None, refusal
        assert sarscore.fit(*arguments, **changed).std_errors.notna().all(), refusal
        return None


@pytest.mark.parametrize("errors", ERRORS)
def test_pairs_of_features_find_the_truth(errors):
    misses = []
    for pair, model in itertools.product(PAIRS, MODELS):
        arguments, options, truth = request(pair, model)
        if (result := fits_or_is_advised(arguments, options | ERRORS[errors])) is not None:
            spread = result.std_errors[truth.index]
            miss = (result.params[truth.index] - truth) / spread
            assert (miss.abs() < 4).all() and (spread < 0.25).all(), (pair, model, miss, spread)
            misses.append(miss)
    assert len(misses) >= LEAST_SHARES[errors] * len(PAIRS) * len(MODELS)
    # Errors that were too wide would pass the test above.
    assert 0.75 < np.sqrt(np.square(np.concatenate(misses)).mean()) < 1.25


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "changes",
    [
        {"estimator": "gmm"},
        {"estimator": "improved", "cov": "cluster", "cluster": "block"},
        {"cov": "cluster", "cluster": "year"},
        {"effects": "random", "cov": "cluster", "cluster": "block"},
    ],
    ids=["gmm", "improved", "by year", "random"],
)
def test_the_advice_of_each_refusal_is_followed(model, changes):
    pairs = [pair for pair in PAIRS if "gaps" in pair and "two-way" not in pair]
    results = []
    for arguments, options, _ in (request(pair, model) for pair in pairs):
        results.append(fits_or_is_advised(arguments, options | changes))
    is_fitted = model == "sar" and changes.get("cluster") == "year"  # by 2SLS, which needs no link to cross
    assert all((result is not None) == is_fitted for result in results)
