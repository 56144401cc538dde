"""A grid of models, features, estimators and covariances, whose numbers later releases must keep.

    python tests/grid.py > tests/grid.json     # pins the installed package's numbers; about 10 minutes

A request is a line of words: data, model, estimator and kind of standard error. All data are simulated,
except those named for a bundled example.
"""

import itertools
import json
import warnings
from functools import cache

import numpy as np
import pandas as pd

import sarscore

EXACT = 1e-9
"""How far a number may move: relatively, or absolutely where it is below 1."""

FORMULA = "y ~ x + z"
PANEL = {"time": "year"}
ENDOGENOUS = {"endog": "z", "instruments": "q"}
MARGINALIZE = {"missing": "marginalize"}

# Each entry has a table, a formula and further options.
DATA = {
    "plain": ("section", FORMULA, {}),
    "two_matrices": ("section", FORMULA, {}),
    "weighted": ("section", FORMULA, {"case_weights": "size"}),
    "endogenous": ("section", FORMULA, ENDOGENOUS),
    "weighted_endogenous": ("section", FORMULA, {"case_weights": "size", **ENDOGENOUS}),
    "regimes": ("section", FORMULA, {"regimes": "half"}),
    "regime_lags": ("section", FORMULA, {"regimes": "half", "vary": ["x", "lambda"]}),
    "regime_variances": ("section", FORMULA, {"regimes": "half", "vary": ["x", "sigma2"]}),
    "absorbed": ("section", f"{FORMULA} | group", {}),
    "absorbed_twice": ("section", f"{FORMULA} | group + half", {}),
    "absorbed_endogenous": ("section", f"{FORMULA} | group", ENDOGENOUS),
    "absorbed_regimes": ("section", f"{FORMULA} | group", {"regimes": "half"}),
    "missing_y": ("section", "y_holes ~ x + z", MARGINALIZE),
    "missing_x": ("section", "y ~ x_holes + z", MARGINALIZE),
    "missing_absorbed": ("section", "y_holes ~ x + z | group", MARGINALIZE),
    "panel": ("panel", FORMULA, PANEL),
    "panel_time": ("panel", FORMULA, {**PANEL, "effects": "time"}),
    "panel_twoway": ("panel", FORMULA, {**PANEL, "effects": "twoway"}),
    "panel_pooled": ("panel", FORMULA, {**PANEL, "effects": "none"}),
    "panel_weighted": ("panel", FORMULA, {**PANEL, "case_weights": "size"}),
    "panel_endogenous": ("panel", FORMULA, {**PANEL, **ENDOGENOUS}),
    "panel_regime_variances": ("panel", FORMULA, {**PANEL, "regimes": "half", "vary": ["sigma2"]}),
    "random": ("panel", FORMULA, {**PANEL, "effects": "random"}),
    "random_kkp": ("panel", FORMULA, {**PANEL, "effects": "random_kkp"}),
    "dynamic": ("panel", FORMULA, {**PANEL, "dynamic": True}),
    "dynamic_twoway": ("panel", FORMULA, {**PANEL, "dynamic": True, "effects": "twoway"}),
    "gaps": ("gaps", FORMULA, {**PANEL, "missing": "drop"}),
    "gaps_time": ("gaps", FORMULA, {**PANEL, "missing": "drop", "effects": "time"}),
    "gaps_twoway": ("gaps", FORMULA, {**PANEL, "missing": "drop", "effects": "twoway"}),
    "gaps_marginalized": ("gaps", FORMULA, {**PANEL, **MARGINALIZE}),
    "columbus": ("columbus", "CRIME ~ INC + HOVAL", {}),
}
MODELS = ("sar", "sdm", "sem", "sdem", "sac", "slx", "mess", "car", "sma")
ESTIMATORS = "default improved qsm qmle lbfgs 2sls best_2sls gmm lse one_step robust gs2sls ols".split()  # noqa: SIM905
COVARIANCES = {
    "sandwich": {},
    "gaussian": {"cov": "gaussian"},
    "robust": {"cov": "robust"},
    "leverage": {"cov": "robust", "leverage": True},
    "cluster": {"cov": "cluster", "cluster": "group"},
    "hac": {"cov": "hac", "hops": 1},
}
# Above 600 rows, traces and determinants come from random probes.
PROBED = [
    *(f"elect80 sar {name} sandwich" for name in ("default", "qsm", "qmle", "gmm", "one_step", "robust")),
    *(f"elect80 {model} default robust" for model in ("sar", "sem", "sac")),
    "large_absorbed sar default sandwich",
    "large_missing_y sar default sandwich",
    "large_panel_twoway sar default robust",
    "large_random sem default sandwich",
    "large_plain sma default sandwich",
]


def nearest(places, count):
    """Links to each unit's nearest neighbours, and back."""
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    links = np.zeros_like(distances)
    np.put_along_axis(links, distances.argsort(1)[:, 1 : count + 1], 1, 1)
    return np.maximum(links, links.T)


@cache
def simulated(units, periods):
    """A table with λ = 0.4, ρ = 0.3 and skewed errors of unequal variance, and two sets of weights."""
    random = np.random.RandomState(units)  # its stream is the same in every NumPy
    places = random.rand(units, 2)
    links = nearest(places, 3)
    W, identity = links / links.sum(1, keepdims=True), np.eye(units)
    x, q, noise = random.randn(3, units, periods)
    z, size = q + 0.5 * noise, random.uniform(1, 2, (units, 1))
    errors = (random.gamma(4, size=(units, periods)) - 4) / 2 / size
    effects = random.randn(units, 1) * (periods > 1)
    trend = 1 + x - 0.5 * z + effects + np.linalg.solve(identity - 0.3 * W, errors)
    y = np.linalg.solve(identity - 0.4 * W, trend)
    unit, year = np.indices((units, periods))
    columns = {"id": unit, "year": year, "y": y, "x": x, "z": z, "q": q, "size": size + 0 * x}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    table["group"], table["half"] = table["id"] % 7, table["id"] % 2
    table["y_holes"] = table["y"].mask(table["id"] % 9 == 0)
    table["x_holes"] = table["x"].mask(table["id"] % 17 == 0)
    return table, [sarscore.Weights(each, ids=range(units)) for each in (links, nearest(places[::-1], 2))]


def call_of(request):
    """The formula, table, weights and options of a request."""
    data, model, estimator, cov = request.split()
    source, formula, options = DATA.get(data.removeprefix("large_"), (data, None, {}))
    if source in ("columbus", "elect80"):
        table, weights, formula, id = sarscore.load_example(source)
        table = table.assign(group=np.arange(len(table)) % 7)
    else:
        units = 90 if source == "section" else 24
        table, matrices = simulated(units * (8 if "large" in data else 1), 1 if source == "section" else 6)
        table = table[table.index % 13 != 4] if source == "gaps" else table
        weights, id = matrices if data == "two_matrices" else matrices[0], "id"
    named = {"default": {}, "lbfgs": {"estimator": "qmle", "solver": "lbfgs"}}
    options = options | named.get(estimator, {"estimator": estimator}) | COVARIANCES[cov]
    return formula, table, weights, options | {"id": id, "model": model}


def fit(request, nudge=0, seed=0):
    """The result of a request. `nudge` moves every real number in the table by so many roundings."""
    formula, table, weights, options = call_of(request)
    if nudge:
        reals = table.select_dtypes(float).columns
        table = table.assign(**{name: table[name] * (1 + nudge * 2.0**-52) for name in reals})
    return sarscore.fit(formula, table, weights, seed=seed, **options)


def numbers(request, nudge=0, seed=0):
    """The estimates with any loss and log-likelihood, the standard errors, and the tests' statistics."""
    with warnings.catch_warnings(action="ignore"):
        result = fit(request, nudge, seed)
        tests = result.diagnostics()["statistic"].dropna() if result.converged else pd.Series()
    criteria = {name: value for name in ("loss", "loglik") if (value := getattr(result, name)) is not None}
    return {
        "estimates": result.params.to_dict() | criteria,
        "errors": result.std_errors.dropna().to_dict(),
        "tests": tests.to_dict(),
    }


def distance(new, old):
    """The largest move among named numbers: relative, or absolute where a number is below 1."""
    return max((abs(new[name] - value) / max(abs(value), 1) for name, value in old.items()), default=0.0)


def every_request():
    for words in itertools.product(DATA, MODELS, ESTIMATORS, COVARIANCES):
        yield " ".join(words)


def _covering():
    """Requests that are fitted, such that every pair of words that some fit has is in one of them."""
    seen = set()
    requests = list(every_request())
    np.random.RandomState(0).shuffle(requests)
    for least_new in (3, 2, 1):
        for request in requests:
            pairs = set(itertools.combinations(enumerate(request.split()), 2))
            if len(pairs - seen) >= least_new and _has_standard_errors(request):
                seen |= pairs
                yield request


@cache
def _has_standard_errors(request):
    try:
        with warnings.catch_warnings(action="ignore"):
            return fit(request).std_errors.notna().all()
    except sarscore.SarscoreError:
        return False


def _pinned(request):
    """The numbers, with a tolerance for each group of them.

    It is wider than EXACT only where this very code cannot repeat a number so closely: under other probes,
    or with other rounding, which finite differences and LBFGS magnify.
    """
    found = numbers(request)
    if request in PROBED:
        others, factor = [numbers(request, seed=seed) for seed in (1, 2, 3)], 1
    else:
        others, factor = [numbers(request, nudge) for nudge in (1, 2, 3)], 30
    tolerances = {
        group: float(f"{max(EXACT, factor * max(distance(other[group], values) for other in others)):.1e}")
        for group, values in found.items()
    }
    rounded = {
        group: {name: float(f"{value:.12e}") for name, value in values.items()}
        for group, values in found.items()
    }
    return rounded | {"tolerances": tolerances}


if __name__ == "__main__":
    lines = [f' "{request}": {json.dumps(_pinned(request))}' for request in [*sorted(_covering()), *PROBED]]
    print("{\n" + ",\n".join(lines) + "\n}")
