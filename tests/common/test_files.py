"""Replacing a file atomically."""

import pytest

from mads_tgp_jax._common.files import replace_file, writing_atomically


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
        replace_file(path, b"old", b"old and new")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"edited", [path])
