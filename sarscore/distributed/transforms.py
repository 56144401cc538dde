"""What center, scale, poly and bs learn from a column, found from all processes' rows.

formulaic takes any state that it is handed in place of learning its own.
"""

import ast
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from formulaic.transforms import TRANSFORMS

from sarscore.distributed.processes import Processes
from sarscore.errors import SarscoreError
from sarscore.formula.computing import Computation
from sarscore.formula.expressions import STATEFUL, Expression
from sarscore.formula.terms import Terms

State: TypeAlias = dict[str, Any]


def stateful_calls(terms: Terms) -> Iterator[tuple[Expression, ast.Call, str]]:
    """Yield (expression, call, name) for each transform that learns from the data, inner calls first."""
    for text, method in (factor for term in terms.factors for factor in term):
        if method == "python":
            expression = Expression(text)
            for node in reversed(list(ast.walk(expression.tree))):
                if isinstance(node, ast.Call) and (name := getattr(node.func, "id", "")) in STATEFUL:
                    yield expression, node, name


def learn_transforms(
    processes: Processes, terms: Terms, frame: pd.DataFrame, check: Callable[[str], object]
) -> None:
    """Store in `terms.state` what each transform learns from the rows of all processes.

    `check` must raise for an expression that is not finite in this process's rows.
    """
    computation = Computation(frame, terms.state, is_fitted=False)
    for expression, call, name in stateful_calls(terms):
        key = expression.source(call)
        if key in terms.state:
            continue
        with processes.together():
            given = [computation.of(expression.source(node)) for node in call.args]
            named = {str(each.arg): computation.of(expression.source(each.value)) for each in call.keywords}
            if not given or np.shape(given[0]) != (len(frame),):
                raise SarscoreError(f"Across processes, {key} must have one column as its first argument.")
            check(expression.source(call.args[0]))
            try:
                bound = inspect.signature(TRANSFORMS[name]).bind(
                    np.asarray(given[0], float), *given[1:], **named
                )
            except (TypeError, ValueError) as error:
                raise SarscoreError(f"The term {key} could not be evaluated: {error}") from error
        bound.apply_defaults()
        try:
            terms.state[key] = LEARNERS[name](processes, bound.args[0], bound.arguments)
        except SarscoreError:
            raise
        except (TypeError, ValueError, ArithmeticError) as error:  # from options, which all processes share
            raise SarscoreError(f"The term {key} could not be evaluated: {error}") from error


def _sum(processes: Processes, values: np.ndarray) -> np.float64:
    return np.float64(processes.summed(torch.tensor(values.sum())).item())


def _scale(processes: Processes, x: np.ndarray, options: State) -> State:
    """Return the mean and the standard deviation over all rows, as far as the options ask for them."""
    n, centre, state = processes.total(len(x)), options.get("center", True), {}
    if centre is True:
        centre = state["center"] = _sum(processes, x) / n
    if options.get("scale", options.get("rescale")) is True:
        state["scale"] = np.sqrt(_sum(processes, np.square(x - centre)) / (n - options["ddof"]))
    return state


def _poly(processes: Processes, x: np.ndarray, options: State) -> State:
    """Return the coefficients of the three-term recurrence of the monic orthogonal polynomials in x.

    p_{k+1} = (x − α_k) p_k − (‖p_k‖² / ‖p_{k−1}‖²) p_{k−1}, where α_k = Σ x p_k² / ‖p_k‖².
    """
    if options["raw"]:
        return {}
    alpha, norms = {}, {}
    earlier, current = np.zeros_like(x), np.ones_like(x)
    for k in range(options["degree"] + 1):
        norms[k] = _sum(processes, np.square(current))
        if k < options["degree"]:
            alpha[k] = _sum(processes, x * np.square(current)) / norms[k]
            earlier, current = current, (x - alpha[k]) * current - norms[k] / norms[max(k - 1, 0)] * earlier
    return {"alpha": alpha, "norms2": norms}


def _spline(processes: Processes, x: np.ndarray, options: State) -> State:
    """Return a B-spline's bounds and, where `df` calls for them, its knots at quantiles of all rows."""
    ends = processes.joined(np.array([x.min(), x.max()]))
    lower = ends.min() if options["lower_bound"] is None else options["lower_bound"]
    upper = ends.max() if options["upper_bound"] is None else options["upper_bound"]
    state: State = {"lower_bound": float(lower), "upper_bound": float(upper)}
    count = (options["df"] or 0) - options["degree"] - options["include_intercept"]
    if count > 0 and options["knots"] is None:
        inside = x if options["extrapolation"] == "extend" else x[(lower <= x) & (x <= upper)]
        inner = quantiles(processes, inside, np.linspace(0, 1, count + 2)[1:-1])
        state["knots"] = np.pad([lower, *inner, upper], options["degree"], mode="edge").tolist()
    return state


def quantiles(processes: Processes, x: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return `np.quantile` of all processes' values at `shares`, without gathering the values.

    Each order statistic is found by bisection on its 64 bits.
    """
    places = shares * (processes.total(len(x)) - 1)
    ranks = np.concatenate([np.floor(places), np.ceil(places)])
    sign, bits = np.uint64(1 << 63), np.ascontiguousarray(x).view(np.uint64)
    ordered = np.sort(np.where(bits >= sign, ~bits, bits | sign))  # integers that sort as the floats do
    found = np.zeros(len(ranks), np.uint64)
    for bit in reversed(range(64)):
        trial = found | np.uint64(1 << bit)
        smaller = processes.summed(torch.from_numpy(np.searchsorted(ordered, trial))).numpy()
        found = np.where(smaller <= ranks, trial, found)
    below, above = np.where(found >= sign, found ^ sign, ~found).view(np.float64).reshape(2, -1)
    return below + (above - below) * (places % 1)


LEARNERS: dict[str, Callable[[Processes, np.ndarray, State], State]] = {
    **dict.fromkeys(("center", "scale", "standardize"), _scale),
    "poly": _poly,
    "bs": _spline,
}
