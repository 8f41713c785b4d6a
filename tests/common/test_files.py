"""Replacing a file atomically, and adding to one."""

import os

import pytest

import mads_tgp_jax as mt
from mads_tgp_jax._common.files import append_to, writing_atomically


def test_a_new_file_has_the_usual_permissions_and_a_link_stays_a_link(tmp_path):
    (tmp_path / "usual").touch()
    (link := tmp_path / "link").symlink_to(target := tmp_path / "target")
    with writing_atomically(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), target.read_bytes()) == (True, b"new")
    assert target.stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_sheet_that_changed_meanwhile_is_left_alone(tmp_path):
    (path := tmp_path / "lab.csv").write_bytes(b"edited")
    with pytest.raises(ValueError, match="changed meanwhile"):
        append_to(path, b"old", b" and new")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"edited", [path])


def test_a_sheet_that_is_added_to_stays_the_same_file(tmp_path):
    (path := tmp_path / "lab.csv").write_bytes(b"old")
    os.link(path, link := tmp_path / "link.csv")
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    before = path.stat()
    append_to(path, b"old", b" and new")
    assert link.read_bytes() == b"old and new"
    assert path.stat()[:6] == before[:6]  # the mode, inode, device, links, owner and group


def test_a_history_replaces_only_another_history(tmp_path):
    journal, table = tmp_path / "run.jsonl", tmp_path / "run.csv"
    history = mt.minimize(abs, [0.5], method="mads", max_evals=3, journal=journal).history
    history.to_csv(table, names=['a "b",\nc'])
    history.to_csv(table)
    table.write_text(table.read_text().replace("error", "error,my notes"))
    for path in (journal, table):
        before = path.read_bytes()
        with pytest.raises(FileExistsError, match="not a history's table"):
            history.to_csv(path)
        assert path.read_bytes() == before
