"""The cache of compiled code under faults. Most tests put a text file in place of a compiled form."""

import os
import shutil
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from types import SimpleNamespace

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square

from benchmarks.processes import call
from problems.toolkit.fem.integrals import integrate
from solvers.core import code_cache, native
from solvers.core.errors import SetupError
from tests.support import ROOT, on_ranks, run_app


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, and an empty place for its stand-in, also for child processes."""
    monkeypatch.setenv("SEAMFLOW_CACHE_DIR", str(tmp_path / "the cache"))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / "the cache"


def fetch(text="built", before=lambda: None):
    def build(folder):
        before()
        (folder / "code").write_text(text)
        return text

    return code_cache.fetch("key", lambda folder: (folder / "code").read_text(), build)


def first_moment():
    """Compiled through plain DOLFINx, as a preconditioner would."""
    mesh = create_unit_square(MPI.COMM_WORLD, 4, 4)
    return integrate(fem.form(ufl.SpatialCoordinate(mesh)[0] * ufl.dx))


def test_an_entry_is_built_once(cache):
    assert [fetch("first"), fetch("second")] == ["first", "first"]
    assert [path.name for path in cache.iterdir()] == ["key"]


@pytest.mark.parametrize("damage", ["truncate", "remove"])
@pytest.mark.parametrize("name", ["code", "manifest"])
def test_a_damaged_entry_is_replaced(cache, damage, name):
    fetch("first")
    path = cache / "key" / name
    path.write_text("f") if damage == "truncate" else path.unlink()
    assert [fetch("second"), fetch("third")] == ["second", "second"]


def test_two_builders_at_once_both_succeed(cache):
    both_building = Barrier(2)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda text: fetch(text, both_building.wait), "ab")) == ["a", "b"]
    assert fetch("c") in "ab"
    assert [path.name for path in cache.iterdir()] == ["key"]


def test_an_unwritable_cache_has_a_private_stand_in(cache):
    cache.write_text("Not even root can make a folder here.")
    assert [fetch("first"), fetch("second")] == ["first", "first"]
    (spare,) = cache.parent.glob("seamflow-*")
    spare.chmod(0o777)
    with pytest.raises(SetupError, match="SEAMFLOW_CACHE_DIR"):
        fetch()


def test_a_full_disk_is_named_and_leaves_nothing(cache, monkeypatch):
    def fill():
        raise OSError(28, "No space left on device")

    with pytest.raises(SetupError, match="No space left"):
        fetch(before=fill)
    with monkeypatch.context() as patch, pytest.raises(SetupError, match="the disk is full"):
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
        fetch()
    assert list(cache.iterdir()) == []
    assert fetch() == "built"


def test_a_kill_while_compiling_does_not_break_the_next_run(cache, monkeypatch):
    compiler = cache.parent / "cc"
    compiler.write_text("#!/bin/sh\nkill -KILL $PPID\n")
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    real = shutil.which("cc")
    with pytest.raises(RuntimeError, match=f"exit code {-signal.SIGKILL}"):
        call(first_moment)
    (leftover,) = cache.iterdir()
    os.utime(leftover, (0, 0))

    compiler.write_text(f'#!/bin/sh\nexec {real} "$@"\n')
    assert on_ranks(2, first_moment) == pytest.approx(0.5)
    assert not leftover.exists()

    compiler.unlink()
    assert call(first_moment) == pytest.approx(0.5)


def test_a_missing_compiler_is_named_on_every_rank(cache, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(SetupError, match="cannot find the C compiler 'no-such-cc'"):
        on_ranks(2, first_moment)


@pytest.mark.parametrize("variable", ["CC", "CFLAGS", "CPPFLAGS"])
def test_code_for_one_processor_is_kept_from_the_others(cache, monkeypatch, variable):
    source = cache.parent / "one.c"
    source.write_text("int one(void) { return 1; }\n")

    def entries_after_a_run_on(model):
        monkeypatch.setattr(code_cache, "processor", lambda *names: model)
        assert native.load_library(source).one() == 1
        return len(list(cache.iterdir()))

    assert [entries_after_a_run_on(model) for model in ("old", "new")] == [1, 1]
    monkeypatch.setenv(variable, "cc -mtune=native" if variable == "CC" else "-march=native")
    assert [entries_after_a_run_on(model) for model in ("old", "new", "old")] == [2, 3, 3]


def test_a_changed_header_is_compiled_anew(cache):
    source = cache.parent / "number.c"
    source.write_text('#include "number.h"\nint number(void) { return NUMBER; }\n')
    for number in (1, 2):
        source.with_suffix(".h").write_text(f"#define NUMBER {number}\n")
        assert native.load_library(source).number() == number


def test_a_filled_cache_needs_no_compiler_for_any_loop(monkeypatch):
    native.compile_all()
    monkeypatch.setenv("PATH", "")
    sources = list((ROOT / "solvers").rglob("*.c"))
    assert "aggregation.c" in [source.name for source in sources]
    assert all(native.load_library(source) is not None for source in sources)


def test_a_home_that_is_a_file_and_a_broken_options_file(tmp_path):
    (tmp_path / "home").write_text("")
    env = {"HOME": str(tmp_path / "home"), "SEAMFLOW_CACHE_DIR": str(next(code_cache._folders()))}
    run = run_app("stokes", "--n", 2, cwd=tmp_path, env=env)
    assert (run.returncode, run.stderr) == (0, "")
    (tmp_path / "ffcx_options.json").write_text("{")
    run = run_app("stokes", "--n", 2, cwd=tmp_path, env=env)
    assert run.returncode == 2 and "Cannot read ffcx_options.json" in run.stderr
