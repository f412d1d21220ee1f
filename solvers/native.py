"""Loops that NumPy cannot vectorise, compiled on first use by the C compiler that builds the forms."""

import hashlib
import os
import shlex
import subprocess
import sysconfig
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import cffi
from dolfinx import jit

_FLAGS = ("-O3", "-fPIC", "-shared")

ffi = cffi.FFI()


def load_library(source: Path, declarations: str) -> Any:
    """The functions of a C file, given their prototypes. Pass arrays to them as ``pointer(array)``.

    Not collective. The library is kept in the form cache, under a hash of its source.
    """
    library = _compile(source)
    ffi.cdef(declarations, override=True)
    return ffi.dlopen(str(library))


def pointer(array: Any) -> Any:
    """The address of a C-contiguous array, typed so that a prototype refuses the wrong dtype."""
    kind = {"float64": "double", "int32": "int32_t", "int64": "int64_t"}[array.dtype.name]
    return ffi.from_buffer(f"{kind}[]", array)


@cache
def _compile(source: Path) -> Path:
    digest = hashlib.sha1(source.read_bytes() + " ".join(_FLAGS).encode()).hexdigest()
    folder = jit.get_options()["cache_dir"]
    library = folder / f"seamflow_{source.stem}_{digest}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        # Ranks may race to this point: each builds its own copy, and renaming is atomic.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch) / library.name
            subprocess.run([*compiler, *_FLAGS, str(source), "-o", str(built)], check=True)
            built.replace(library)
    return library
