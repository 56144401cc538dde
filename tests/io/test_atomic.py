import os

import pytest

from sarscore import SarscoreError
from sarscore.io.atomic import write_atomically


def test_text_and_bytes_arrive_unchanged_in_a_new_folder(tmp_path):
    path = tmp_path / "new" / "λ.txt"
    write_atomically(path, "σ²\r\n")
    assert path.read_bytes() == "σ²\r\n".encode()
    write_atomically(str(path), b"\x00\xff")
    assert path.read_bytes() == b"\x00\xff"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(28, "No space left"), SarscoreError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_keeps_the_old_file_and_leaves_no_draft(tmp_path, monkeypatch, fault, raised):
    def fail(descriptor):
        raise fault

    path = tmp_path / "result.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        write_atomically(path, "new")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)
    write_atomically(link, "new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_folder_in_the_way_is_named(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(SarscoreError, match="Cannot write .*taken"):
        write_atomically(tmp_path / "taken", "text")
