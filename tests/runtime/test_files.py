"""Saving never harms an earlier file, and loading trusts nothing in one."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest

from hopfline.runtime import hdf5
from hopfline.runtime.errors import InputError
from hopfline.runtime.files import check_writable, replace_atomically

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals, resource limits or file modes")


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "saved.h5"
    with hdf5.create_file(path, "diagram", 2) as file:
        file.create_dataset("group/values", data=np.arange(1000.0), compression="gzip", fletcher32=True)
    return path


def load(path, kind="diagram", newest=2):
    with hdf5.open_file(path, kind, newest) as file:
        return file["group/values"][()]


def test_what_is_saved_is_loaded_by_this_and_later_versions(saved):
    assert hdf5.read_kind(saved) == "diagram"
    assert load(saved).tolist() == load(saved, newest=3).tolist() == list(range(1000))
    assert list(saved.parent.iterdir()) == [saved]


def test_a_newer_format_and_another_kind_are_named(saved):
    with pytest.raises(InputError, match=r"newer format version 2.*Upgrade"):
        load(saved, newest=1)
    with pytest.raises(InputError, match="holds a diagram, not a run"):
        load(saved, kind="run")


@pytest.mark.parametrize("fraction", [0, 0.001, 0.1, 0.5, 0.999])
def test_a_truncated_file_is_named(saved, fraction):
    os.truncate(saved, int(fraction * saved.stat().st_size))
    with pytest.raises(InputError, match="truncated"):
        load(saved)


def test_missing_parts_are_damage(saved):
    with h5py.File(saved, "r+") as file:
        del file["group/values"]
    with pytest.raises(InputError, match="damaged"):
        load(saved)


def test_other_files_are_named(tmp_path):
    (tmp_path / "text").write_text("[equations]")
    h5py.File(tmp_path / "foreign", "w").close()
    for name, message in [("text", "no HDF5 file"), ("foreign", "not a hopfline"), ("absent", "There is no file")]:
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)


def add_virtual(file, other):
    layout = h5py.VirtualLayout((1000,), float)
    layout[:] = h5py.VirtualSource(other, "group/values", (1000,))
    file.create_virtual_dataset("group/extra", layout)


ADDITIONS = {
    "external link": lambda file, other: file.update({"group/extra": h5py.ExternalLink(other, "group/values")}),
    "soft link": lambda file, other: file.update({"group/extra": h5py.SoftLink("/group/values")}),
    "external storage": lambda file, other: file.create_dataset("group/extra", (8,), "u1", external=[(other, 0, 8)]),
    "virtual dataset": add_virtual,
    "plug-in": lambda file, other: file.create_dataset("group/extra", data=np.ones(9), compression="lzf"),
}


@pytest.mark.parametrize("add", ADDITIONS.values(), ids=ADDITIONS)
def test_nothing_outside_the_file_is_followed(saved, add):
    other = saved.with_name("other.h5")
    other.write_bytes(saved.read_bytes())
    with h5py.File(saved, "r+") as file:
        add(file, str(other))
    with pytest.raises(InputError, match=r"'group/extra'.*follows no"):
        load(saved)


def test_a_small_file_cannot_claim_a_huge_array(saved):
    with h5py.File(saved, "r+") as file:
        file.create_dataset("huge", (10**12,), float, chunks=(100,))
    with pytest.raises(InputError, match="more data than it can hold"):
        load(saved)


def run_python(script, path):
    return subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, timeout=120)


FULL_DISK = """
import resource, sys
from hopfline.runtime import hdf5
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
with hdf5.create_file(sys.argv[1], "diagram", 2) as file:
    file["values"] = [1.0] * 10_000
"""
KILLED = """
import os, signal, sys
from hopfline.runtime.files import replace_atomically
with replace_atomically(sys.argv[1]) as draft:
    draft.write_text("the first half")
    os.kill(os.getpid(), signal.SIGKILL)
"""


@posix_only
def test_a_full_disk_leaves_the_earlier_file_and_no_draft(saved):
    before = saved.read_bytes()
    last_line = run_python(FULL_DISK, saved).stderr.splitlines()[-1]
    assert "ComputationError: Could not write" in last_line
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


@posix_only
def test_a_kill_during_a_save_leaves_the_earlier_file(saved):
    before = saved.read_bytes()
    assert run_python(KILLED, saved).returncode == -9
    assert saved.read_bytes() == before


def test_an_interrupted_save_leaves_the_earlier_file_and_no_draft(saved):
    before = saved.read_bytes()
    with pytest.raises(KeyboardInterrupt), replace_atomically(saved) as draft:
        draft.write_text("the first half")
        raise KeyboardInterrupt
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


@posix_only
def test_saving_keeps_a_symbolic_link_and_the_permissions(saved):
    link = saved.with_name("link.h5")
    link.symlink_to(saved)
    saved.chmod(0o600)
    with replace_atomically(link) as draft:
        draft.write_text("new")
    assert (link.is_symlink(), saved.read_text(), saved.stat().st_mode & 0o777) == (True, "new", 0o600)


@posix_only
def test_paths_that_cannot_be_written_are_refused_beforehand(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, message in [(".", "is a directory"), ("absent/out.h5", "does not exist"), ("pipe", "not a regular file")]:
        with pytest.raises(InputError, match=message):
            check_writable(tmp_path / name)
