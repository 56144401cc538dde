import gc
import json
import logging
import os
import shlex
import sys
import warnings
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hypothesis import HealthCheck, settings
from omegaconf import OmegaConf

import sarscore
from sarscore.cli import main

# The tests that `scripts/test.sh -m "not slow"` leaves out, by the start of their ids below tests/.
# A line with "!" brings some back, and the last line that matches decides. A new test can instead carry
# `pytest.mark.slow` itself.
SLOW = [
    "cli/",
    "!cli/test_fit.py::test_everything_is_written",
    "!cli/test_fit.py::test_the_config_has",
    "!cli/test_simulate_and_diagnose.py::test_a_run_shows_progress",
    "!cli/test_train.py::test_a_linear_mean",
    "distributed/",
    "!distributed/test_input.py::test_a_subgroup",
    "estimators/test_advice.py",
    "estimators/test_against_",
    "!estimators/test_against_reference.py::test_fits_match_spatialreg",
    "estimators/test_estimators.py::test_probes",
    "estimators/test_hard_cases.py",
    "estimators/test_models_against_peers.py",
    "estimators/test_projected.py",
    "formula/test_misreads.py",
    "inference/test_against_pyfixest.py",
    "inference/test_clustered_moments.py",
    "inference/test_concentrated.py",
    "inference/test_panels_with_gaps.py::test_clustered",
    "inference/test_panels_with_gaps.py::test_the_test_of",
    "inference/test_tests_and_impacts.py::test_matrix_free",
    "inference/test_unequal_variances.py",
    "io/test_weights_files.py",
    "linalg/test_linalg.py::test_log_determinants",
    "linalg/test_spectrum.py",
    "linalg/test_symmetric_series.py",
    "linear_quadratic/test_diagnostics.py",
    "models/",
    "!models/test_models.py::test_score_form",
    "!models/test_other_errors.py",
    "problem/test_general_path.py",
    "problem/test_missing_y.py::test_a_long",
    "problem/test_panel.py",
    "problem/test_projections_agree.py",
    "!problem/test_projections_agree.py::test_2sls",
    "problem/test_random_effects.py",
    "report/test_plots.py",
    "results/test_gaps.py::test_real",
    "results/test_impacts.py",
    "results/test_incomplete_data.py",
    "scripts/",
    "!scripts/test_subset.py",
    "test_docs.py::test_examples_run",
    "test_pairs.py",
    "training/test_loop.py",
    "!training/test_loop.py::test_a_stored_checkpoint",
    "!training/test_loop.py::test_early_stopping",
]

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def is_slow(name):
    matching = [line for line in SLOW if name.startswith(line.removeprefix("!"))]
    return bool(matching) and not matching[-1].startswith("!")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if is_slow(item.nodeid.removeprefix("tests/")):
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The imports make a million objects that last, so keep the garbage collector from searching them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def configs_parsed_once():
    """Hydra parses a dozen YAML files again for each job. Give it a copy of what the same text gave."""
    load, parsed = OmegaConf.load, {}

    def load_once(file):
        if not hasattr(file, "seek"):
            return load(file)
        text = file.read()
        if text not in parsed:
            file.seek(0)
            parsed[text] = load(file)
        return deepcopy(parsed[text])

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(OmegaConf, "load", staticmethod(load_once))
        yield


@pytest.fixture
def configs_composed_once(monkeypatch):
    """Hydra composes each job of a sweep twice. Copy the first config, unless a user's files took part."""
    compose, composed = ConfigLoaderImpl.load_configuration, {}

    def compose_once(loader, *arguments, **options):
        key = repr((Path.cwd(), loader.get_sources(), arguments, options))
        if key not in composed:
            config = compose(loader, *arguments, **options)
            if any(source.schema == "file" for source in config.hydra.runtime.config_sources):
                return config
            composed[key] = config
        return deepcopy(composed[key])

    monkeypatch.setattr(ConfigLoaderImpl, "load_configuration", compose_once)


@pytest.fixture
def quiet():
    """Ignore warnings, which these modules otherwise turn into errors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write(content, name="file.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def ring():
    """A simulated table of 12 units with ids 101 to 112, and the edges of a ring through them."""
    rng = np.random.default_rng(0)
    ids = np.arange(101, 113)
    table = pd.DataFrame(
        {"id": ids, "y": rng.normal(size=12), "x": rng.uniform(1, 2, 12), "z": rng.normal(size=12)}
    )
    table["g"] = list("abc" * 4)
    after = np.roll(ids, -1)
    return table, pd.DataFrame({"source": np.r_[ids, after], "target": np.r_[after, ids]})


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, configs_composed_once):
    """Run a command line in this process and an empty folder, split as a shell would split it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    root = logging.getLogger()
    handlers, level = list(root.handlers), root.level

    def run(line, *verbatim):
        try:
            status = main([*shlex.split(line), *verbatim])
        except SystemExit as exit:
            status = exit.code
        return Ran(status, *capsys.readouterr())

    yield run
    root.handlers, root.level = handlers, level


@pytest.fixture(scope="session")
def columbus():
    return sarscore.load_example("columbus")


@pytest.fixture(scope="session")
def fit(columbus):
    def fit(formula=columbus.formula, table=columbus.table, weights=columbus.weights, **options):
        return sarscore.fit(formula, table, weights, **{"id": "id", **options})

    return fit


@pytest.fixture(scope="session")
def sar(fit):
    return fit()


@pytest.fixture(scope="session")
def altered(sar):
    """The Columbus fit with some of its record replaced."""
    return lambda **changes: sarscore.Result(replace(sar._record, **changes))


@pytest.fixture
def files(columbus, tmp_path):
    """Columbus as nodes.csv and edges.csv, with a group and two nominations for each unit."""
    ids = columbus.table["id"].to_numpy()
    table = columbus.table.assign(ward=ids // 6, first=ids % 49 + 1, second=(ids + 4) % 49 + 1)
    table.to_csv(tmp_path / "nodes.csv", index=False)
    links = (f"{ids[i]},{ids[j]}\n" for i, j in columbus.weights.edge_index.T.tolist())
    (tmp_path / "edges.csv").write_text("from,to\n" + "".join(links))
    return table
