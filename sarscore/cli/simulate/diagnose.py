"""`sarscore diagnose`: the LLN and CLT for a linear-quadratic form, and Assumption 2 for its weights."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig

from sarscore.cli.launching import ONE_THREAD, environment, torch_threads
from sarscore.cli.runner import run_folder, run_task
from sarscore.cli.settings import settings_of
from sarscore.cli.simulate import jobs
from sarscore.errors import SarscoreError, check_choice, warn
from sarscore.io.atomic import write_atomically

if TYPE_CHECKING:
    from sarscore.linear_quadratic import Diagnosis, WeightsCheck

_log = logging.getLogger("sarscore")


def main(argv: Sequence[str]) -> int:
    """Run `sarscore diagnose` with these arguments, and return the exit status."""
    with environment(ONE_THREAD):
        return run_task(task, "diagnose", argv, text_keys=jobs.WEIGHTS_TEXT_KEYS)


def task(config: DictConfig) -> str:
    """Simulate the form, write diagnosis.json and any plots, and return the tables for stdout."""
    from sarscore.errors import check_count
    from sarscore.report.diagnosis import DIAGNOSIS_FORMATS, render_diagnosis
    from sarscore.simulation.forms import checked_sizes, diagnose_design

    values = settings_of(config, "diagnose")
    check_choice("format", values["format"], DIAGNOSIS_FORMATS)
    check_count("replications", values["replications"], 1)
    design = jobs.design_arguments(values)
    sizes = checked_sizes(values["n"], None if isinstance(design["network"], str) else design["network"])
    options = {key: values[key] for key in ("replications", "probes", "seed")}
    with torch_threads(values["threads"]):
        bounds = _check_weights(design, sizes, values["lam"], values["seed"])
        with jobs.progress_bar(
            str(values["form"]), values["progress"], len(sizes) * values["replications"]
        ) as bar:
            diagnosis = diagnose_design(values["form"], sizes, progress=bar.update, **options, **design)

    words = _describe(values)
    write_atomically(
        run_folder() / "diagnosis.json", render_diagnosis(diagnosis, bounds, words, "json") + "\n"
    )
    if values["plots"]:
        _save_plots(diagnosis)
    _log.info("The diagnosis is in %s", run_folder())
    return render_diagnosis(diagnosis, bounds, words, values["format"])


def _check_weights(design: dict[str, Any], sizes: list[int], lam: float, seed: int) -> list["WeightsCheck"]:
    """Return the checks of Assumption 2 for the fixed weights, or for one drawn network of each size."""
    from sarscore.linear_quadratic import check_weights
    from sarscore.simulation import draw_network

    network = design["network"]
    if not isinstance(network, str):
        return [check_weights(network, lam=lam)]
    drawn = (draw_network(network, n, seed=seed, **design["network_options"]) for n in sizes)
    return [check_weights(weights, lam=lam) for weights in drawn]


def _describe(values: dict[str, Any]) -> str:
    path = values["weights"]["path"]
    network = f"{values['network']['name']} networks" if path is None else f"the weights in {path}"
    regressors = "X dependent on W" if values["regressors"] == "network" else "independent X"
    held = "redrawn each time" if path is None else "held fixed"
    return (
        f"{values['form']} with {values['errors']['name']} errors, on {network} and {regressors}, both {held}"
    )


def _save_plots(diagnosis: "Diagnosis") -> None:
    from sarscore.report.diagnosis import diagnosis_figures
    from sarscore.report.panels import save_figures

    try:
        figures = diagnosis_figures(diagnosis)
    except SarscoreError as missing_extra:  # the tables are still worth having
        warn(f"No plots were drawn. {missing_extra}")
    else:
        save_figures(figures, run_folder())
