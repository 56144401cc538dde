"""Every ```python block, and every `sarscore` line of a ```bash block, in the README and docs/."""

import re
import shlex
import sys
import types
from pathlib import Path

import pytest

from sarscore.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(python|bash)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def run_command(line):
    try:
        return main(shlex.split(line, comments=True)[1:])
    except SystemExit as stop:
        return stop.code


@pytest.mark.filterwarnings("ignore::sarscore.SarscoreWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.relative_to(ROOT).as_posix()
)
def test_examples_run(page, tmp_path, monkeypatch, configs_composed_once):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("docs_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for language, code in blocks(page):
        if language == "python":
            if named := re.match(r"# (\w+\.py)\n", code):  # a file that the page's commands import
                Path(named[1]).write_text(code, encoding="utf-8")
            exec(compile(code, page.name, "exec"), vars(module))
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("sarscore "):
                assert not run_command(line), line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_scripts_that_the_pages_name_exist():
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [path for path in re.findall(r"scripts/[\w/.]*\w", text) if not (ROOT / path).exists()] == []
