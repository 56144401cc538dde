"""What only a real process shows, and the quoting that every command shares."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from sarscore.cli.quoting import quote_override

ROOT = Path(__file__).parents[2]


def read_back(value, *, sweep=False):
    quoted = quote_override(f"key={value}", text_keys=["key"], sweep=sweep)
    override = OverridesParser.create().parse_overrides([quoted])[0]
    values = (
        list(override.sweep_iterator(lambda item: getattr(item, "text", item)))
        if sweep
        else [override.value()]
    )
    return [OmegaConf.to_container(OmegaConf.create({"key": each}), resolve=True)["key"] for each in values]


@settings(max_examples=150)
@given(st.lists(st.sampled_from([*"\\'\"`${}[](),=~ :#é人1", "${", "${x}", "null"]), max_size=8).map("".join))
def test_text_arrives_as_typed(text):
    assert read_back(f"y{text}") == [f"y{text}"]


def test_lists_null_sweeps_and_hydras_own_quotes():
    assert read_back("[a b,f(x, 2),007]") == [["a b", "f(x, 2)", "007"]]
    assert read_back("null") == [None]
    assert read_back("'y ~ x'") == ["y ~ x"]
    assert read_back("O'Brien.csv,`a,b`,'c,d',l'an", sweep=True) == ["O'Brien.csv", "`a,b`", "c,d", "l'an"]


def test_help_does_not_load_torch(tmp_path):
    script = (
        "import sys; from sarscore.cli import main\n"
        "assert main(['--help']) == main(['--version']) == 0 and 'hydra' not in sys.modules\n"
        "assert [main([name, '--help']) for name in ('fit', 'train', 'simulate', 'diagnose')] == [0] * 4\n"
        "try: main(['report', '--help'])\n"
        "finally: assert not {'torch', 'pandas'} & set(sys.modules)"
    )
    ran = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (0, "")
    assert "weights=knn" in ran.stdout and not list(tmp_path.iterdir())


def test_a_terminal_without_unicode(tmp_path, files):
    files.rename(columns={"INC": "β"}).to_csv(tmp_path / "nodes.csv", index=False)
    line = ["fit", "data=nodes.csv", "data.id=id", "weights=edges.csv", "formula=CRIME ~ β", "tables=text"]
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-m", "sarscore", *line, "hydra.run.dir=out"]
    ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert b"CRIME ~ beta" in ran.stdout and b"Files are in" in ran.stderr
    assert "β" in (tmp_path / "out/estimates.txt").read_text("utf-8")


def test_the_wheel_holds_every_module_config_and_example(tmp_path):
    pytest.importorskip("setuptools", minversion="77")  # so that the build needs nothing from the network
    for name in ("sarscore", "conf"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    expected = {
        f"{prefix}{path.relative_to(tmp_path).as_posix()}"
        for name, prefix in (("sarscore", ""), ("conf", "sarscore/"))
        for path in (tmp_path / name).rglob("*")
        if path.is_file() and not path.name.startswith(".")
    }
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        assert expected <= set(wheel.namelist())
    assert {"sarscore/conf/fit.yaml", "sarscore/data/example_data/elect80/nodes.csv"} <= expected
