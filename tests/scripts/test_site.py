"""The manual as a site."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import sarscore

ROOT = Path(__file__).parents[2]


def test_the_site_builds_loads_nothing_from_outside_and_has_the_whole_reference(tmp_path):
    pytest.importorskip("mkdocstrings_handlers.python", reason="the docs extra is not installed")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr

    loads = r"""(?:<(?:script|link|img|iframe)[^>]*(?:src|href)=|url\(|@import\s)["']?(?:https?:)?//[^\s>]*"""
    files = [path for path in tmp_path.rglob("*") if path.suffix in (".html", ".css")]
    assert [found for path in files for found in re.findall(loads, path.read_text("utf-8"))] == []

    reference = "".join(path.read_text("utf-8") for path in (tmp_path / "api").glob("*.html"))
    names = []
    for name in sarscore.__all__:
        member = getattr(sarscore, name)
        names += [f"{name}.{each}" for each in member.__all__] if inspect.ismodule(member) else [name]
    assert [name for name in names if f'id="sarscore.{name}"' not in reference] == []
    options = {
        *inspect.signature(sarscore.fit).parameters,
        *inspect.signature(sarscore.fit_arrays).parameters,
    }
    fitting = (tmp_path / "api/fitting.html").read_text("utf-8")
    assert [name for name in options if f"<b><code>{name}</code></b>" not in fitting] == []
