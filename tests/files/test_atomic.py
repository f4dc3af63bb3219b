"""Replacing files: all or nothing, and with their permissions."""

import errno
import os
from pathlib import Path

import pytest

import psagml
from psagml.files.formats.atomic import replacing, replacing_together


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (target := tmp_path / "result.npz").write_text("old")
    with pytest.raises(RuntimeError), replacing(target) as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert contents(tmp_path) == {"result.npz": "old"}


@pytest.mark.skipif(os.name != "posix", reason="permissions are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666, 0o400])
def test_a_replaced_file_keeps_its_permissions_and_a_new_one_gets_the_usual(tmp_path, mode):
    old, new, usual = (tmp_path / name for name in ("old", "new", "usual"))
    usual.touch()
    old.touch()
    old.chmod(mode)
    with replacing_together([old, new]) as temporaries:
        assert temporaries[0].stat().st_mode & 0o077 == 0
    assert (old.stat().st_mode & 0o777, new.stat().st_mode) == (mode, usual.stat().st_mode)


@pytest.mark.parametrize("failing_move", range(6))
def test_files_are_replaced_together_whichever_move_fails(tmp_path, monkeypatch, failing_move):
    old = {"a.csv": "old", "c.png": "old"}
    for name, text in old.items():
        (tmp_path / name).write_text(text)
    moves, replace = [], Path.replace

    def move(source, target):
        moves.append({text for name, text in contents(tmp_path).items() if not name.startswith(".")})
        if len(moves) == failing_move + 1:
            raise OSError(28, "No space left on device")
        return replace(source, target)

    def write():
        with replacing_together([tmp_path / name for name in ("a.csv", "b.json", "c.png")]) as temporaries:
            for temporary in temporaries:
                temporary.write_text("new")

    monkeypatch.setattr(Path, "replace", move)
    if failing_move < 5:
        with pytest.raises(psagml.InputError, match="No space left"):
            write()
        assert contents(tmp_path) == old
    else:
        write()
        assert contents(tmp_path) == dict.fromkeys(("a.csv", "b.json", "c.png"), "new")
    assert {"old", "new"} not in moves  # what a kill at any moment would leave


def refusing(code):
    def call(*_, **__):
        raise OSError(code, os.strerror(code))

    return call


@pytest.mark.skipif(os.name != "posix", reason="permissions are POSIX's")
@pytest.mark.parametrize("mode", [0o600, 0o640])
@pytest.mark.parametrize(("call", "code"), [("chmod", errno.EPERM), ("chown", errno.EPERM), ("fsync", errno.EINVAL)])
def test_no_work_is_lost_to_a_call_that_the_file_system_lacks(tmp_path, monkeypatch, call, code, mode):
    (target := tmp_path / "result").write_text("old")
    target.chmod(mode)
    monkeypatch.setattr(os, call, refusing(code))
    with replacing(target) as temporary:
        temporary.write_text("new")
    assert (contents(tmp_path), target.stat().st_mode & 0o777) == ({"result": "new"}, mode)


def test_data_that_did_not_reach_the_disk_replaces_nothing(tmp_path, monkeypatch):
    (target := tmp_path / "result").write_text("old")
    monkeypatch.setattr(os, "fsync", refusing(errno.ENOSPC))
    with pytest.raises(psagml.InputError, match="No space left"), replacing(target) as temporary:
        temporary.write_text("new")
    assert contents(tmp_path) == {"result": "old"}
