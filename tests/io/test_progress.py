import io
import time

import pytest

from sarscore.io.progress import advance, describe, show_progress, stage, watched


def test_nothing_is_written_unless_asked_or_before_the_delay(capsys):
    with stage("unwatched"):
        advance("probes")
    with show_progress(delay=60), stage("quick"):
        advance("probes")
    assert capsys.readouterr() == ("", "")


def test_stages_nest_count_and_end_with_an_error():
    @stage("standard errors")
    def probe(stages):
        advance("probes", 1200)
        advance("probes", 4)
        return describe(stages, 75)

    with watched() as stages:
        with pytest.raises(KeyError), stage("training", total=4):
            advance("epochs")
            line = "[01:15] training > standard errors (1,204 probes) |#####               | 1/4 epochs"
            assert probe(stages) == probe(stages) == line
            raise KeyError
        assert stages == []


def test_the_line_is_drawn_during_a_long_call_and_then_erased():
    file = io.StringIO()
    with show_progress(delay=0, file=file), stage("estimating"):
        deadline = time.monotonic() + 30
        while "estimating" not in file.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
    *drawn, erased, rest = file.getvalue().split("\r")
    assert any("estimating" in line for line in drawn) and erased.isspace() and rest == ""
    assert "\n" not in file.getvalue()
