"""Replacing a file, and reading one that something else has open."""

import errno
import os
import shutil
import stat
from pathlib import Path

import h5py
import pytest

import jaxvortex as jv
from jaxvortex.io.atomic import replacing

KEPT = Path(__file__).parent / "version_1" / "vortons.h5"
pytestmark = pytest.mark.skipif(os.name != "posix", reason="Modes, locks and syncing a directory are POSIX's.")


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode_and_is_private_meanwhile(tmp_path, mode):
    path = tmp_path / "file"
    path.write_text("old")
    path.chmod(mode)
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert mode_of(temporary) == 0o600
    assert (path.read_text(), mode_of(path)) == ("new", mode)


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "plain").write_text("")
    assert mode_of(jv.save(tmp_path / "state.h5", jv.load(KEPT))) == mode_of(tmp_path / "plain")


def test_the_file_is_synced_before_the_rename_and_its_directory_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "file", []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append((os.fstat(descriptor).st_ino, path.exists())))
    with replacing(path) as temporary:
        temporary.write_text("new")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_a_drive_that_cannot_sync_a_directory_will_do_but_a_failing_disk_is_reported(tmp_path, monkeypatch):
    def save_with(code):
        def fsync(descriptor):
            if stat.S_ISDIR(os.fstat(descriptor).st_mode):
                raise OSError(code, os.strerror(code))

        monkeypatch.setattr(os, "fsync", fsync)
        return jv.save(tmp_path / "state.h5", jv.load(KEPT))

    assert jv.load(save_with(errno.EINVAL)).count == 2
    with pytest.raises(OSError, match="cannot sync"):
        save_with(errno.EIO)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_is_open_in_h5py_loads(tmp_path, mode):
    with h5py.File(shutil.copy(KEPT, tmp_path), mode) as file:
        assert jv.load(tmp_path / KEPT.name).position[:2].tolist() == [[1, 2, 3], [4, 5, 6]]
        assert file["state/count"][()] == 2


def test_a_file_that_is_half_written_is_not_called_damaged(tmp_path):
    with h5py.File(shutil.copy(KEPT, tmp_path), "r+", locking=True) as file:
        del file["state/strength"]
        file.flush()
        with pytest.raises(ValueError, match=r"is open for writing.* Close it first"):
            jv.load(tmp_path / KEPT.name)
    with pytest.raises(ValueError, match="is damaged: /state/strength is missing"):
        jv.load(tmp_path / KEPT.name)
