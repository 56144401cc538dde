"""`sarscore fit`: from a config to a fit, its table and its files."""

import logging
import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from sarscore.cli.fit_folder import protect_inputs, recorded_failure
from sarscore.cli.quoting import split_commas
from sarscore.cli.runner import Job, in_sweep, run_folder, run_task
from sarscore.cli.simulate_jobs import launch_environment, override_value, torch_threads
from sarscore.errors import SarscoreError

_FIT_OPTIONS = (
    *("effects", "missing", "unmatched", "isolates", "endog", "instruments", "covariates", "durbin"),
    *("solver", "cov", "bounds", "logdet", "traces", "steps", "seed"),
)
_TERM_OPTIONS = ("endog", "instruments", "covariates", "durbin")
_TEXT_KEYS = re.compile(
    rf"formula|wald|predict_data|predict_weights|(model\.|estimator\.)?({'|'.join(_TERM_OPTIONS)})"
    r"|(data|weights\d*)\.(path|id|time|separator|decimal|layer|na_values|coordinates|columns|group|key|within)"
)

_log = logging.getLogger("sarscore")


def main(argv: Sequence[str]) -> int:
    """Run `sarscore fit` with these arguments."""
    arguments = _with_further_weights([_spelt_out(argument) for argument in argv])
    keys = (argument.partition("=")[0].lstrip("+") for argument in arguments)
    text_keys = [key for key in keys if _TEXT_KEYS.fullmatch(key)]
    launched = override_value(arguments, "launcher") or override_value(arguments, "hydra/launcher")
    if launched:
        arguments = [
            "--multirun",
            *([] if override_value(arguments, "threads") else ["threads=1"]),
            *arguments,
        ]
    with launch_environment(arguments) if launched else nullcontext():
        return run_task(task, "fit", arguments, text_keys=text_keys, gather=_gather)


def task(config: DictConfig) -> str:
    """Fit one model, write what the config asks for, and return the text for stdout."""
    folder = run_folder()
    with ExitStack() as stack:
        with recorded_failure(folder):
            settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
            _check_sources(settings)
            protect_inputs(settings, folder)

            # These load torch, which --help and the mistakes above should not wait for.
            from sarscore.api import fit
            from sarscore.cli import fit_input, fit_output

            if settings["threads"] is not None:
                stack.enter_context(torch_threads(settings["threads"]))
            request = fit_output.Request.of(settings)
            options = _fit_options(settings)
            formula, table, weights = fit_input.read(settings)
            with (
                fit_input.options_under("data", "id", "time"),
                fit_input.options_under("weights", "directed", "normalize"),
            ):
                result = fit(formula, table, weights, **options)
        output = fit_output.write(result, request, settings, table, folder)
    if request.writes_files and not in_sweep():
        _log.info("Files are in %s", folder)
    return output


def _gather(jobs: list[Job]) -> str:
    from sarscore.cli.fit_sweep import show_jobs

    return show_jobs(jobs)


def _spelt_out(argument: str) -> str:
    """The long form of an argument that has a short one."""
    key, _, value = argument.partition("=")
    if "." in value and re.fullmatch(r"data|weights\d*|model", key):  # a file or a class, not a config
        return f"{key}.{'name' if key == 'model' else 'path'}={value}"
    # The commas in these separate the parts of one value, and a sweep must not split at them.
    if "," in value and re.fullmatch(r"weights\d*\.(coordinates|columns)", key) and value[0] != "[":
        return f"{key}=[{value}]"
    if "," in value and key == "wald" and value[0] not in "'\"":
        return f'{key}="{value}"' if "'" in value else f"{key}='{value}'"
    return argument


def _with_further_weights(arguments: list[str]) -> list[str]:
    """Give weights2, weights3 and so on a config from the weights group: the one named, or `file`."""
    slots = {found[1] for item in arguments if (found := re.match(r"(weights\d+)[.=]", item))}
    placed = [re.sub(r"^(weights\d+)=", r"+weights@\1=", item) for item in arguments]
    unplaced = [slot for slot in sorted(slots) if not any(f"@{slot}=" in item for item in placed)]
    return [*(f"+weights@{slot}=file" for slot in unplaced), *placed]


def _check_sources(settings: dict[str, Any]) -> None:
    for key in ("data", "weights", "model", "estimator", "formula", *_FIT_OPTIONS):
        if key not in settings:
            raise SarscoreError(f"The config lacks {key}. Begin your own with `defaults: [fit, _self_]`.")
    data, weights = settings["data"], settings["weights"]
    if data["example"] is not None:
        return
    if data["path"] is None:
        raise SarscoreError(
            "There is no data. Give data.path=FILE, or try a bundled example: sarscore fit data=elect80"
        )
    if settings["formula"] is None:
        raise SarscoreError('There is no formula. Give one in quotes: formula="y ~ x1 + x2"')
    if weights["kind"] == "file" and weights["path"] is None:
        raise SarscoreError(
            "There are no weights. Give weights.path=FILE, or build them from the data with weights=knn, "
            "distance_band, queen, rook, groups or nominations."
        )


def _fit_options(settings: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments of `fit`. What a model's or estimator's own config sets comes first."""
    from sarscore.models.registry import find_model

    options = {name: settings[name] for name in _FIT_OPTIONS}
    for group in ("model", "estimator"):
        for name, value in settings[group].items():
            if name != "name" and name not in _FIT_OPTIONS:
                raise SarscoreError(f"{group}.{name} is not an option of fit: {', '.join(_FIT_OPTIONS)}.")
            if value is not None:
                options[group if name == "name" else name] = value
    for name in _TERM_OPTIONS:
        if isinstance(options[name], str) and len(terms := split_commas(options[name])) > 1:
            options[name] = terms
    if str(options["cov"]).lower() == "none":
        options["cov"] = None
    if "." in str(options.get("model")) and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # a console script, unlike `python`, does not look here
    if in_sweep():  # so that one line can sweep over models with and without these
        model = find_model(options.get("model", "sar"))
        options["durbin"] = options["durbin"] if model.lags_regressors else None
        options["covariates"] = options["covariates"] if model.takes_covariates else None
    return {**options, "id": settings["data"]["id"], "time": settings["data"]["time"]}
