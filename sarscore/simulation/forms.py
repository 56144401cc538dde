"""Named linear-quadratic forms on simulated designs, for the LLN and CLT diagnostics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import scipy.sparse as sp

from sarscore.errors import SarscoreError, check_choice
from sarscore.inference.scores import score_form
from sarscore.linear_quadratic.diagnostics import Diagnosis, Draw, diagnose, sorted_sizes
from sarscore.linear_quadratic.form import LinearQuadraticForm
from sarscore.models.registry import MODELS
from sarscore.simulation.samples import Population, as_design
from sarscore.weights.weights import Weights

NamedForm = tuple[LinearQuadraticForm, list[str]]
_DOMINANT_UNITS = 3
_LINEAR = ("sar", "sdm", "sem", "sdem", "sac")


def score(population: Population, kind: str) -> NamedForm:
    """Return the form whose centred value is −∂D_n/∂θ or ∂ℓ/∂θ at the true parameters, and their names."""
    model, X, weights, truth = population
    return score_form(model, X, weights, kind), list(truth.index)


def moran(population: Population) -> NamedForm:
    """Return the form (ε'Wε, ε'ε, X'ε), the parts of Moran's I of regression residuals, and their names."""
    _, X, weights, _ = population
    linear = X.new_zeros(weights.n, 2 + X.shape[1])
    linear[:, 2:] = X
    form = LinearQuadraticForm([weights.to_scipy(), sp.eye_array(weights.n), *[None] * X.shape[1]], linear)
    return form, ["cross", "square", *(f"x{column}" for column in range(X.shape[1]))]


def dominated(population: Population) -> NamedForm:
    """Return the form ε'Wε + √n (ε₁² + ε₂² + ε₃²), and its name.

    Its variance is of order n, but three units hold most of it, so the CLT fails.
    """
    n = population.weights.n
    units = range(min(_DOMINANT_UNITS, n))
    spikes = sp.coo_array(([math.sqrt(n)] * len(units), (units, units)), shape=(n, n))
    return LinearQuadraticForm([population.weights.to_scipy() + spikes]), ["dominated"]


# Each form's model, and how to build it.
FORMS: dict[str, tuple[str, Callable[[Population], NamedForm]]] = {
    **{f"{model}_score": (model, partial(score, kind="score_matching")) for model in MODELS},
    **{f"{model}_likelihood": (model, partial(score, kind="likelihood")) for model in MODELS},
    **{f"{model}_preconditioned": (model, partial(score, kind="preconditioned")) for model in _LINEAR},
    "moran": ("sar", moran),
    "dominated": ("sar", dominated),
}


def diagnose_design(
    form: str = "sar_score",
    sizes: Sequence[int] | None = None,
    *,
    replications: int = 1000,
    probes: int | None = 32,
    seed: int = 0,
    progress: Callable[[int], object] | None = None,
    **design: Any,
) -> Diagnosis:
    """Return a `Diagnosis` of the LLN and CLT for a named form on a simulated design.

    `design` is as in `draw_sample`, but the form sets the model.

    The forms are MODEL_score and MODEL_likelihood for each model, MODEL_preconditioned for sar, sdm, sem,
    sdem and sac, moran, and dominated. W and X are redrawn in each replication, at n = 100, 400 and 1,600
    unless `sizes` is given. If `network` is a Weights, it and one draw of X are held fixed.
    """
    check_choice("form", form, FORMS)
    if "model" in design:
        raise SarscoreError('The form names the model, as in form="sem_score". Remove model=.')
    model, build = FORMS[form]
    plan = replace(as_design(design), model=model)
    fixed = plan.network if isinstance(plan.network, Weights) else None
    grid = checked_sizes(sizes, fixed)
    first, names = build(plan.draw_population(grid[0], seed)[0])

    def draw(n: int, own_seed: int) -> Draw:
        if fixed is not None:
            return Draw(first, *plan.draw_errors(fixed, own_seed))
        population, errors = plan.draw_population(n, own_seed)
        return Draw(build(population)[0], *errors)

    options: dict[str, Any] = {"replications": replications, "probes": probes, "progress": progress}
    return diagnose(draw, grid, names=names, fixed=fixed is not None, seed=seed, **options)


def checked_sizes(sizes: Sequence[int] | int | None, fixed: Weights | None) -> list[int]:
    """Return the values of n that a diagnosis runs, smallest first. Fixed weights allow only their own n."""
    if sizes is None:
        return [100, 400, 1600] if fixed is None else [fixed.n]
    grid = sorted_sizes(sizes)
    if fixed is not None and grid != [fixed.n]:
        raise SarscoreError(f"Fixed weights have one size, {fixed.n:,} units. Leave n unset.")
    return grid
