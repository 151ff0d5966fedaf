"""No command replaces an input, a write-protected file, a file of another kind, or the work of another command."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import run_command
from model_texts import HUTCHINSON
from PIL import Image

import hopfline
from hopfline.diagrams.verification import Verification, VerificationCase
from hopfline.runtime.files import lock_path, replace_atomically
from hopfline.workflows.verification import driver as verification

# Each command that writes, with the name that it is to write to left open, and a name that suits it.
WRITERS = {
    "trace model.toml --no-plot -o {}": "diagram.h5",
    "scan model.toml --x tau=0:1 --no-plot -o {}": "scan.h5",
    "branches model.toml --x tau=0:1 --no-plot -o {}": "branches.h5",
    "simulate model.toml --until 1 -o {}": "run.h5",
    "sweep model.toml --over c=1,2 --workers 1 --no-plot -o {}": "sweep.h5",
    "export diagram.h5 -o {}": "export.csv",
    "export diagram.h5 --format json -o {}": "export.json",
    "plot diagram.h5 -o {}": "figure.svg",
    "report diagram.h5 -o {}": "report.html",
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A directory with a file of every kind."""
    directory = tmp_path_factory.mktemp("results")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(directory)
        Path("model.toml").write_text(HUTCHINSON)
        for line, name in WRITERS.items():
            assert run_command(*line.format(name).split()).exit_code == 0
    with h5py.File(directory / "foreign.h5", "w") as file:
        file["measurements"] = [1, 2]
    (directory / "notes.txt").write_text("A year's work.")
    return directory


@pytest.fixture(autouse=True)
def directory(results, tmp_path, monkeypatch):
    shutil.copytree(results, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def read_contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def get_error_message(line):
    """The message of a command that must fail, and change nothing."""
    before = read_contents()
    result = run_command(*line.split())
    assert (result.exit_code, read_contents()) == (2, before), line
    return result.stderr


@pytest.mark.parametrize(("line", "name"), WRITERS.items())
def test_an_input_is_kept_under_any_name(line, name):
    source, alias = line.split()[1], Path(f"alias-{name}")
    get_error_message(line.format(source))
    for link in (os.link, os.symlink):
        link(source, alias)
        assert "overwrite the input" in get_error_message(line.format(alias))
        alias.unlink()


@pytest.mark.parametrize(("line", "name"), WRITERS.items())
def test_a_write_protected_file_is_kept(line, name):
    Path(name).chmod(0o444)
    assert "write-protected" in get_error_message(line.format(name))


@pytest.mark.parametrize(("line", "name"), WRITERS.items())
def test_a_file_of_another_kind_is_kept_whatever_its_name(line, name):
    for other in sorted(other for other in os.listdir() if Path(other).stem != Path(name).stem):
        shutil.copy(other, f"other-{name}")
        assert "delete the file first" in get_error_message(line.format(f"other-{name}")), other


@pytest.mark.parametrize(("line", "name"), WRITERS.items())
def test_an_earlier_result_of_the_same_kind_is_replaced(line, name):
    before = set(os.listdir())
    assert run_command(*line.format(name).split()).exit_code == 0
    assert set(os.listdir()) == before


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("trace model.toml", "model.png"),
        ("branches model.toml --x tau=0:1", "model-branches.png"),
        ("verify diagram.h5", "diagram.png"),
        ("sweep diagram.h5 --grid 1x1", "diagram-map.png"),
        ("sweep model.toml --over c=1,2 --extract .", "c=2.h5"),
        ("reproduce nonlocal-cannibalism -o .", "nonlocal-cannibalism-1.h5"),
    ],
)
def test_files_that_a_command_names_itself_are_guarded_too(line, name):
    shutil.copy("notes.txt", name)
    assert name in get_error_message(line)


def test_a_run_does_not_replace_the_run_that_it_starts_from():
    assert "overwrite the input" in get_error_message("simulate model.toml --until 1 --initial run.h5 -o run.h5")


@pytest.mark.parametrize("options", ["", "--format csv"])
def test_an_export_of_branches_is_known_as_an_export(options):
    assert [run_command(*f"export branches.h5 {options} -o out".split()).exit_code for _ in range(2)] == [0, 0]


def test_python_has_the_same_guard():
    before, diagram = read_contents(), hopfline.load("diagram.h5")
    for write in (
        *(hopfline.load(name).save for name in ("diagram.h5", "scan.h5", "branches.h5", "run.h5", "sweep.h5")),
        lambda path: hopfline.export(diagram, output=path),
        lambda path: hopfline.simulate("model.toml", 1, output=path),
        lambda path: hopfline.sweep("model.toml", over="c=1,2", output=path),
    ):
        with pytest.raises(hopfline.InputError, match=r"model\.toml"):
            write("model.toml")
    assert read_contents() == before


def test_a_damaged_result_can_be_overwritten():
    os.truncate("diagram.h5", os.path.getsize("diagram.h5") // 2)
    hopfline.trace(HUTCHINSON).save("diagram.h5")
    assert hopfline.load("diagram.h5").complete


def test_verify_keeps_a_file_that_another_program_changed_while_it_ran(monkeypatch):
    def add_dataset(*_):
        with h5py.File("diagram.h5", "r+") as file:
            file["measurements"] = [1, 2]
        return []

    monkeypatch.setattr(verification, "_run_trials", add_dataset)
    result = run_command("verify", "diagram.h5", "--workers", 1)
    assert result.exit_code == 1 and "changed while this ran" in result.stderr
    with h5py.File("diagram.h5") as file:
        assert "measurements" in file and "verification" not in file and not Path("diagram.png").exists()


# Locks


def call_in_thread(function, *arguments):
    """Output locks are reentrant within a thread, so a second writer needs its own."""
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(function, *arguments).result()


def list_hidden_files():
    return sorted(path.name for path in Path().glob(".*"))


@pytest.mark.parametrize(("line", "name"), [*WRITERS.items(), ("verify {}", "diagram.h5")])
def test_a_command_is_refused_while_its_output_is_locked(line, name):
    os.symlink(name, f"alias-{name}")
    with lock_path(name):
        for output in (name, f"alias-{name}"):
            assert "Another command is writing" in call_in_thread(get_error_message, line.format(output))
    assert not list_hidden_files()


@pytest.mark.parametrize(
    ("line", "computation"),
    [
        ("trace model.toml --no-plot -o diagram.h5", "hopfline.mapping.driver.trace"),
        ("scan model.toml --x tau=0:1 --no-plot -o scan.h5", "hopfline.diagrams.scanning.scan"),
        ("branches model.toml --x tau=0:1 --no-plot", "hopfline.attractor_search.branching.branches"),
        ("simulate model.toml --until 1 -o new.h5", "hopfline.simulation.driver.simulate"),
        ("verify diagram.h5 --no-plot", "hopfline.workflows.verification.driver.verify"),
    ],
)
def test_a_command_holds_its_lock_during_the_computation(monkeypatch, line, computation):
    messages = []

    def start_second_command(*_, **__):
        monkeypatch.setattr(computation, None)
        messages.append(call_in_thread(get_error_message, line))
        raise hopfline.ComputationError("The first command fails.")

    monkeypatch.setattr(computation, start_second_command)
    assert run_command(*line.split()).exit_code == 1
    assert "Another command is writing" in messages[0] and not list_hidden_files()


def test_a_second_sweep_to_one_file_is_refused_and_the_first_goes_on():
    messages = []

    def start_another(*_):
        messages.append(call_in_thread(get_error_message, "sweep model.toml --over c=1,2 -o both.h5"))

    hopfline.sweep("model.toml", over="c=1,2", output="both.h5", workers=1, progress=start_another)
    assert messages and all("Another command is writing" in message for message in messages)
    assert hopfline.load("both.h5").complete and not list_hidden_files()


BLOCKED_WRITER = """
from hopfline.runtime.files import replace_atomically
with replace_atomically("sweep.h5") as draft:
    draft.write_text("the first half")
    print(flush=True)
    input()
"""


def start_python(script):
    """Start a process, and wait for its first line of output. It ends when its standard input is closed."""
    process = subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline()
    return process


def test_the_lock_and_the_draft_of_a_killed_process_are_removed_by_the_next_save():
    sweep = hopfline.load("sweep.h5")
    with start_python(BLOCKED_WRITER) as process:
        with pytest.raises(hopfline.InputError, match="Another command is writing"):
            sweep.save("sweep.h5")
        process.kill()
    assert list_hidden_files() == [".sweep.h5.draft", ".sweep.h5.lock"]
    sweep.save("sweep.h5")
    assert hopfline.load("sweep.h5").complete and not list_hidden_files()


def test_the_lock_is_exclusive_although_each_holder_unlinks_its_file():
    counter = Path("counter")
    counter.write_text("0")

    def increment_counter(_):
        with lock_path(counter, blocking=True), replace_atomically(counter) as draft:
            draft.write_text(str(int(counter.read_text()) + 1))

    with ThreadPoolExecutor(4) as executor:
        list(executor.map(increment_counter, range(60)))
    assert counter.read_text() == "60" and not list_hidden_files()


def test_long_names_with_a_common_prefix_have_separate_locks():
    with lock_path("a" * 250 + "1.h5"):
        call_in_thread(hopfline.load("diagram.h5").save, "a" * 250 + "2.h5")
    assert hopfline.load("a" * 250 + "2.h5").complete


# Default names


def get_backup_messages(line):
    result = run_command(*line.split())
    assert result.exit_code == 0, result.stderr
    return [message for message in result.stderr.splitlines() if "is kept as" in message]


def test_a_default_name_backs_up_a_different_result_with_its_figure():
    assert not get_backup_messages("trace model.toml") + get_backup_messages("trace model.toml")
    assert not get_backup_messages("verify model.h5 --workers 1")
    verified_files = read_contents()
    assert get_backup_messages("trace model.toml") == [
        "The existing 'model.h5' is kept as 'model.old1.h5'.",
        "The existing 'model.png' is kept as 'model.old1.png'.",
    ]
    assert len(get_backup_messages("trace model.toml --set c=2 --no-plot --json")) == 1
    for suffix in ("h5", "png"):
        assert Path(f"model.old1.{suffix}").read_bytes() == verified_files[Path(f"model.{suffix}")]
    results = [hopfline.load(f"model{infix}.h5") for infix in (".old1", ".old2", "")]
    assert [(result.model.parameters["c"], result.verification is None) for result in results] == [
        (1, False), (1, True), (2, True),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("line", "stem"),
    [
        ("branches model.toml --x tau=0:1", "model-branches"),
        ("scan model.toml --x tau=0:1 -o scan.h5", "scan"),
        ("sweep model.toml --over c=1,2 --workers 1 -o sweep.h5", "sweep"),
        ("verify diagram.h5 --workers 1", "diagram"),
        ("plot run.h5", "run"),
        ("plot diagram.h5 --boundary-only", "diagram"),
    ],
)
def test_a_png_of_another_program_is_backed_up_once(line, stem):
    Image.new("RGB", (2, 2)).save(f"{stem}.png")
    image = Path(f"{stem}.png").read_bytes()
    assert [len(get_backup_messages(line)) for _ in range(2)] == [1, 0]
    assert Path(f"{stem}.old1.png").read_bytes() == image
    with Image.open(f"{stem}.png") as figure:
        figure.verify()


def test_only_the_unedited_default_figure_of_the_data_is_replaced_without_a_backup():
    assert not get_backup_messages("plot diagram.h5")
    assert not get_backup_messages("trace model.toml --set c=2 -o diagram.h5")
    assert not get_backup_messages("plot diagram.h5 --boundary-only")
    assert get_backup_messages("plot diagram.h5")
    # The figure is now the only record of c = 2.
    assert not get_backup_messages("trace model.toml -o diagram.h5 --no-plot")
    assert get_backup_messages("plot diagram.h5")
    edited_image = bytearray(Path("diagram.png").read_bytes())
    edited_image[1000] ^= 1
    Path("diagram.png").write_bytes(edited_image)
    assert get_backup_messages("plot diagram.h5") and Path("diagram.old3.png").read_bytes() == edited_image


def test_an_edited_report_is_backed_up():
    assert not get_backup_messages("report diagram.h5") + get_backup_messages("report diagram.h5")
    edited_page = Path("diagram.html").read_bytes() + b"<p>A comment.</p>"
    Path("diagram.html").write_bytes(edited_page)
    assert get_backup_messages("report diagram.h5") and Path("diagram.old1.html").read_bytes() == edited_page


def test_an_extracted_diagram_is_backed_up_if_it_was_verified():
    line = "sweep model.toml --over c=1,2 --workers 1 --no-plot --extract ."
    assert not get_backup_messages(line)
    hopfline.verify("c=2.h5", workers=1)
    assert get_backup_messages(line) == ["The existing 'c=2.h5' is kept as 'c=2.old1.h5'."]
    assert hopfline.load("c=2.old1.h5").verification.cases


def test_a_failed_command_makes_no_backup():
    shutil.copy("run.h5", "diagram-copy.h5")
    Image.new("RGB", (2, 2)).save("diagram-copy.png")
    assert "boundary" in get_error_message("plot diagram-copy.h5 --boundary-only")


def test_a_decimal_point_in_a_name_does_not_start_a_suffix():
    existing_names = set(os.listdir())
    for line in ("trace model.toml -o tau0.5", "scan model.toml --x tau=0:1 -o tau0.7", "report tau0.5", "plot tau0.7"):
        assert not get_backup_messages(line)
    assert set(os.listdir()) - existing_names == {"tau0.5", "tau0.5.png", "tau0.5.html", "tau0.7", "tau0.7.png"}


# Suffixes


@pytest.mark.parametrize(("line", "name"), WRITERS.items())
def test_a_suffix_of_another_format_is_refused(line, name):
    suffixes = {".h5", ".xlsx", ".XLSX", ".npz", ".mat", ".jpg", ".csv.gz", ".html", ".svg", ".csv"}
    for suffix in (suffixes | (set() if name == "export.csv" else {".json"})) - {Path(name).suffix}:
        assert f"Cannot write 'new{suffix}'" in get_error_message(line.format(f"new{suffix}"))


def test_python_refuses_or_honours_a_suffix():
    for write in (
        *(hopfline.load(name).save for name in ("diagram.h5", "scan.h5", "branches.h5", "run.h5", "sweep.h5")),
        lambda path: hopfline.export("diagram.h5", "json", path),
        lambda path: hopfline.simulate("model.toml", 1, output=path),
        lambda path: hopfline.sweep("model.toml", over="c=1,2", output=path),
    ):
        with pytest.raises(hopfline.InputError, match=r"the suffix \.csv names another format"):
            write("new.csv")
    assert not Path("new.csv").exists()
    hopfline.export("diagram.h5", output="new.CSV")
    assert Path("new.CSV").read_text().startswith("record,id,")


# Files that the user edits with h5py


def add_user_objects(path, group_names):
    with h5py.File(path, "r+") as file:
        for group in map(file.require_group, group_names):
            group.create_dataset("mine/values", data=[1.0, 2.0], compression="gzip").attrs["unit"] = "m"
            group.attrs["author"] = "A. User"
        file.attrs["reference"] = file["mine/values"].ref


def assert_user_objects(path, group_names):
    with h5py.File(path) as file:
        for group in map(file.get, group_names):
            dataset = group["mine/values"]
            assert (list(dataset), dataset.compression, dict(dataset.attrs)) == ([1, 2], "gzip", {"unit": "m"})
            assert group.attrs["author"] == "A. User"
        assert file[file.attrs["reference"]].name == "/mine/values"


@pytest.mark.parametrize("name", ["diagram.h5", "branches.h5"])
def test_verify_preserves_user_objects(name):
    group_names = ["/", "graph", "verification", "verification/pictures/0"]
    hopfline.verify(name, workers=1)
    add_user_objects(name, group_names)
    assert run_command("verify", name, "--no-plot", "--workers", 1).exit_code == 0
    assert_user_objects(name, group_names)
    with h5py.File(name, "r+") as file:
        file["verification/summary"].attrs["comment"] = "read"
    assert hopfline.verify(name, workers=1).to_dict() == hopfline.load(name).verification.to_dict()
    assert_user_objects(name, group_names)
    with h5py.File(name) as file:
        assert file["verification/summary"].attrs["comment"] == "read"


def test_a_verification_with_fewer_cases_removes_the_surplus_pictures():
    for case_count in (3, 1):
        cases = [VerificationCase("V1", {"r": 1.0}, "", "confirmed", "", "")] * case_count
        verification.save_verification(Verification(cases), "diagram.h5")
    with h5py.File("diagram.h5") as file:
        assert list(file["verification/pictures"]) == ["0"]


def test_a_resumed_sweep_preserves_user_objects():
    sweep = hopfline.load("sweep.h5")
    sweep.results[1] = None
    sweep.save("sweep.h5")
    add_user_objects("sweep.h5", ["/", "diagrams/0"])
    hopfline.sweep("model.toml", over="c=1,2", output="sweep.h5", workers=1)
    assert hopfline.load("sweep.h5").complete
    assert_user_objects("sweep.h5", ["/", "diagrams/0"])


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("name", ["diagram.h5", "scan.h5", "branches.h5", "run.h5", "sweep.h5"])
def test_a_file_that_h5py_has_open_is_loaded(name, mode):
    expected = hopfline.load(name).to_dict()
    with h5py.File(name, mode) as file:
        if mode == "r+":
            file["mine"] = np.arange(100_000)
        assert hopfline.load(name).to_dict() == expected
        assert "format" in file.attrs


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot replace an open file")
def test_verify_refuses_a_file_only_while_it_is_open_for_writing():
    with h5py.File("diagram.h5", "r+") as file:
        values = file.create_dataset("mine", data=[1])
        with pytest.raises(hopfline.InputError, match="open for writing"):
            hopfline.verify("diagram.h5", workers=1)
        values[0] = 2
    with start_python("import h5py; file = h5py.File('diagram.h5', 'r+'); print(flush=True); open(0).read()"):
        assert "open for writing" in get_error_message("verify diagram.h5")
    with h5py.File("diagram.h5"):
        hopfline.verify("diagram.h5", workers=1)
    with h5py.File("diagram.h5") as file:
        assert file["mine"][0] == 2 and "verification" in file
