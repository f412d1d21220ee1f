"""Just-in-time compilation: the compiler's options, and the route from UFL to the form cache.

Importing this module sends all of the process's DOLFINx compilation along that route, so that the forms
which the preconditioners compile for themselves are as fast and as safe as a problem's own.
"""

import hashlib
import itertools
import logging
import os
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix
import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit
from numpy.typing import NDArray

from problems.toolkit.case.context import Context
from solvers.core import code_cache
from solvers.core.errors import SetupError
from solvers.core.native import vector_flags

type _Options = dict[str, Any] | None

_FLAGS = ["-O2", "-g0", "-ftree-vectorize", "-fno-math-errno", *vector_flags()]

_dolfinx_jit = jit.ffcx_jit
_loaded: dict[str, Any] = {}


def compile_form(form: Any, context: Context | None = None, **options: Any) -> Any:
    """``fem.form`` of a form or of nested lists of forms, timed as the "compile" stage. Collective."""
    with context.stage("compile") if context else nullcontext():
        return fem.form(form, **options)


def compile_expression(
    expression: ufl.core.expr.Expr,
    points: NDArray[np.float64] | fem.FunctionSpace,
    context: Context | None = None,
    **options: Any,
) -> fem.Expression:
    """``fem.Expression`` at reference points, or at those that interpolate into a space. Collective."""
    if isinstance(points, fem.FunctionSpace):
        options.setdefault("comm", points.mesh.comm)
        points = points.element.interpolation_points
    with context.stage("compile") if context else nullcontext():
        return fem.Expression(expression, points, **options)


def _collective_jit(
    comm: MPI.Comm, ufl_object: Any, form_compiler_options: _Options = None, jit_options: _Options = None
) -> Any:
    """DOLFINx's ``ffcx_jit``, on the cache. Rank 0 goes first; a rank that misses its entry compiles too."""
    if comm.size == 1:
        return _local_jit(ufl_object, form_compiler_options, jit_options)
    result = None
    for my_turn in (comm.rank == 0, comm.rank != 0):
        faults: list[Exception] = []
        if my_turn:
            try:
                result = _local_jit(ufl_object, form_compiler_options, jit_options)
            except SetupError as error:
                faults.append(error)
            except (Exception, ufl.algorithms.check_arities.ArityMismatch) as error:
                faults.append(RuntimeError(f"Compilation failed on rank {comm.rank}: {error!r}"))
        if faults := comm.allreduce(faults):
            raise faults[0]
    return result


def _local_jit(ufl_object: Any, form_compiler_options: _Options, jit_options: _Options) -> Any:
    _read_option_files()
    options = jit.get_options(jit_options)

    def load(folder: Path) -> Any:
        return _dolfinx_jit(MPI.COMM_SELF, ufl_object, form_compiler_options, options | {"cache_dir": folder})

    def build(folder: Path) -> Any:
        root = logging.getLogger()
        handlers = root.handlers.copy()
        try:
            result = load(folder)
        finally:
            root.handlers = handlers  # FFCx takes them away, and keeps them if the compiler fails
        for path in folder.glob("*.o"):
            path.unlink()
        for path in folder.glob("*.c"):
            path.write_bytes(b"")  # FFCx only asks whether the source exists
        return result

    if jit_options and "cache_dir" in jit_options:
        return load(options["cache_dir"])
    key = _key(ufl_object, ffcx.get_options(form_compiler_options), options)
    if key not in _loaded:
        _loaded[key] = code_cache.fetch(key, load, build)
    return _loaded[key]


@cache
def _read_option_files() -> None:
    """DOLFINx and FFCx read theirs once, and do not allow for a home that is a file or is locked."""
    for read, name in (
        (jit.get_options, "dolfinx_jit_options.json"),
        (ffcx.get_options, "ffcx_options.json"),
    ):
        try:
            try:
                read()
            except (NotADirectoryError, PermissionError):
                with _without_configuration():
                    read()
        except (OSError, ValueError) as error:
            raise SetupError(f"Cannot read {name} ({error}). Correct or remove it.") from None


@contextmanager
def _without_configuration() -> Iterator[None]:
    before = os.environ.get("XDG_CONFIG_HOME")
    os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent)
    try:
        yield
    finally:
        del os.environ["XDG_CONFIG_HOME"]
        if before is not None:
            os.environ["XDG_CONFIG_HOME"] = before


def _key(ufl_object: Any, form_compiler_options: dict[str, Any], jit_options: dict[str, Any]) -> str:
    """A digest of everything that the compiled code depends on."""
    inputs = [
        sorted(form_compiler_options.items()),
        [jit_options[name] for name in ("cffi_extra_compile_args", "cffi_debug", "cffi_libraries")],
        [sysconfig.get_config_var(name) for name in ("SOABI", "CFLAGS")],
        [os.environ.get(name) for name in ("CC", "CFLAGS")],
        [basix.__version__, ufl.__version__],
        *code_cache.particulars(jit_options["cffi_extra_compile_args"] or []),
    ]
    if isinstance(ufl_object, tuple):  # FFCx's own signature rounds an expression's points
        inputs.append([hashlib.sha256(ufl_object[1].tobytes()).hexdigest()])
    return ffcx.naming.compute_signature([ufl_object], repr(inputs))


# As a default, the flags yield to those in a user's dolfinx_jit_options.json.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = (_FLAGS, "C compiler flags")
jit.ffcx_jit = _collective_jit
# UFL orders constants by their serial numbers as text, in which 10 precedes 9. With numbers of one length,
# a form keeps its signature however many constants the process has made before.
ufl.Constant._counter = itertools.count(10**9)
