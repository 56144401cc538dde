"""The list of slow tests in conftest.py, which decides what `scripts/test.sh -m "not slow"` runs."""

import re
import runpy
from pathlib import Path

TESTS = Path(__file__).parents[1]
CONFTEST = runpy.run_path(str(TESTS / "conftest.py"))
NAMES = [
    f"{path.relative_to(TESTS).as_posix()}::{name}"
    for path in TESTS.rglob("test_*.py")
    for name in re.findall(r"^def (test_\w+)", path.read_text("utf-8"), re.MULTILINE)
]


def test_no_line_of_the_list_is_stale():
    starts = [line.removeprefix("!") for line in CONFTEST["SLOW"]]
    assert [start for start in starts if not any(name.startswith(start) for name in NAMES)] == []


def test_every_package_keeps_a_test():
    def folders(names):
        return {name.partition("/")[0] for name in names if "/" in name}

    assert folders(name for name in NAMES if not CONFTEST["is_slow"](name)) == folders(NAMES)
