"""The disk cache of compiled kernels, tried in separate processes on a tiny package."""

import os
import subprocess
import sys
import time

import pytest

import hopfline
from hopfline.equilibrium_curves.arclength import correct_or_continue
from hopfline.equilibrium_curves.mode_solver import precompile_kernels

PART = """
from hopfline.runtime.jit import inner

@inner
def factor():
    return {}
"""
KERNEL = """
from hopfline.runtime.jit import kernel
from hopfline_sample.part import factor

@kernel
def scale(value):
    return factor() * value
"""


class Installation:
    def __init__(self, directory):
        self.package, self.cache = directory / "site" / "hopfline_sample", directory / "cache"
        self.package.mkdir(parents=True)
        (self.package / "part.py").write_text(PART.format(2))
        (self.package / "main.py").write_text(KERNEL)

    def start(self, before="", after_import=""):
        script = f"{before}\nfrom hopfline_sample.main import scale\n{after_import}\nprint(scale(21))"
        environment = os.environ | {"HOPFLINE_CACHE": str(self.cache), "NUMBA_DISABLE_JIT": "0"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-B", "-c", script], cwd=self.package.parent, env=environment, **pipes)

    def run(self, **code):
        """The kernel's result, and whether it had to be compiled."""
        return self.finish(self.start(**code))

    def finish(self, process):
        output, self.messages = process.communicate(timeout=120)
        assert process.returncode == 0, self.messages
        return int(output), "Compiling" in self.messages


@pytest.fixture
def installed(tmp_path):
    return Installation(tmp_path)


def test_two_processes_at_once_on_a_read_only_installation_leave_one_good_entry(installed):
    installed.package.chmod(0o555)
    processes = [installed.start(), installed.start()]
    assert [installed.finish(process)[0] for process in processes] == [42, 42]
    assert sorted(path.name for path in installed.package.iterdir()) == ["main.py", "part.py"]
    assert len(list(installed.cache.iterdir())) == 1
    installed.cache.chmod(0o555)
    assert (installed.run(), installed.messages) == ((42, False), "")


def test_a_damaged_entry_is_compiled_again_and_replaced(installed):
    assert installed.run() == (42, True)
    [entry] = installed.cache.iterdir()
    damaged = bytearray(entry.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    entry.write_bytes(damaged)
    assert [installed.run(), installed.run()] == [(42, True), (42, False)]


def test_an_upgrade_is_noticed_even_under_a_running_process(installed):
    upgrade = f"open('hopfline_sample/part.py', 'w').write({PART.format(3)!r})"
    assert installed.run(after_import=upgrade) == (42, True)
    assert installed.run() == (63, True)
    assert installed.run(before="import numba; numba.__version__ += '.post1'") == (63, True)


def test_old_entries_go_and_other_files_stay(installed):
    installed.cache.mkdir()
    names = [f"scale-{number:024x}.bin" for number in range(6)] + [f"gone-{0:024x}.bin", "notes.bin"]
    for days, name in zip([1, 2, 3, 4, 5, 6, 90, 90], names, strict=True):
        (installed.cache / name).write_text("")
        os.utime(installed.cache / name, (time.time() - 86400 * days,) * 2)
    installed.run()
    assert {path.name for path in installed.cache.iterdir()} & set(names) == {*names[:3], "notes.bin"}


def test_precompilation_compiles_the_kernel_that_a_diagram_uses():
    hopfline.scan("memory", "tau=0:3")
    precompile_kernels()
    assert len(correct_or_continue.signatures) == 1


def test_a_cache_that_cannot_be_written_costs_only_time(installed):
    # Unlike a directory's permissions, a file in its place also stops the superuser.
    installed.cache.write_text("")
    assert installed.run() == (42, True)
    assert "Set HOPFLINE_CACHE" in installed.messages


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.compiler.CompileResult._reduce",
        "del numba.core.compiler.CompileResult._rebuild; del numba.core.cpu.CPUTargetOptions.__base__._nrt",
        "del numba.core.codegen.CPUCodegen.magic_tuple",
    ],
    ids=["saving", "loading and the private options", "naming the machine"],
)
def test_a_change_in_numbas_private_parts_costs_only_the_cache(installed, change):
    if "_rebuild" in change:
        installed.run()
    assert installed.run(before=f"import numba.core.compiler\n{change}")[0] == 42
    assert installed.messages.count("Compiled kernels cannot be kept with numba") == 1
