import os
import resource
import sqlite3
import subprocess
import sys
import threading

import pytest

import fenicsuq as fq
from fenicsuq.files import write_text, writing
from fenicsuq.runtime.store import Store


@pytest.fixture
def stored(tmp_path):
    model = fq.FunctionModel(lambda index, xi: xi[:, 0], 1)
    return fq.estimate(model, tol=0.05, store=tmp_path / "run.db"), tmp_path / "run.db"


@pytest.mark.parametrize("name", ["run.db", "link.html", "run.db-journal", "run.db-wal", "run.db-lock"])
def test_a_store_is_never_written_over(stored, name):
    result, store = stored
    store.with_name("link.html").symlink_to(store)
    before = store.read_bytes()
    with pytest.raises(fq.InputError, match="store"):
        result.write_report(store.with_name(name))
    assert store.read_bytes() == before
    assert sorted(path.name for path in store.parent.iterdir()) == ["link.html", "run.db"]


def test_a_store_in_use_is_refused_while_still_empty_and_stays_locked(tmp_path):
    path = tmp_path / "new.db"
    read = f"import sqlite3; sqlite3.connect({str(path)!r}, timeout=0).execute('PRAGMA schema_version')"
    with Store(path, write=True):
        with pytest.raises(fq.InputError, match="store"):
            write_text(path, "text")
        other = subprocess.run([sys.executable, "-c", read], capture_output=True, text=True)
    assert "database is locked" in other.stderr


def test_a_store_that_was_cut_short_is_still_protected(stored):
    _, store = stored
    os.truncate(store, 200)
    with pytest.raises(sqlite3.DatabaseError):
        sqlite3.connect(store).execute("SELECT * FROM run")
    with pytest.raises(fq.InputError, match="store"):
        write_text(store, "text")


@pytest.mark.parametrize("name", ["samples.csv", "samples.npz"])
def test_a_write_that_runs_out_of_room_keeps_the_earlier_file(stored, name):
    result, store = stored
    path = store.parent / "out" / name
    write_text(path, "earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(fq.InputError, match=r"cannot write .* too large"):
            result.write_samples(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_text() for file in path.parent.iterdir()] == ["earlier"]


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), writing(tmp_path / "new") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == []


def test_links_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / ("long" * 63), tmp_path / "link"
    target.write_text("earlier")
    target.chmod(0o640)
    link.symlink_to(target)
    write_text(link, "später")
    assert link.is_symlink()
    assert (target.read_bytes(), target.stat().st_mode & 0o777) == ("später".encode(), 0o640)


def test_standard_output_is_written_in_its_turn(capfd):
    os.write(1, b"before ")
    write_text("/dev/stdout", "page")
    os.write(1, b" after")
    assert capfd.readouterr().out == "before page after"


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=write_text, args=(pipe, "page"), daemon=True).start()
    assert pipe.read_text() == "page"
    assert pipe.is_fifo()


@pytest.mark.parametrize("name", ["folder", "file/below"])
def test_a_name_that_cannot_be_a_file_is_refused(tmp_path, name):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(fq.InputError, match="cannot write"):
        write_text(tmp_path / name, "text")
