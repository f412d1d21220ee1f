"""Loops that NumPy cannot vectorise, compiled on first use by the C compiler that builds the forms.

``python -m solvers.core.native`` compiles them all, for machines that have no compiler.
"""

import hashlib
import platform
import re
import runpy
import subprocess
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import cffi
import numpy as np

from solvers.core import code_cache

_FLAGS = ("-O3", "-fopenmp-simd", "-fPIC", "-shared")
_HEADS = re.compile(r"^typedef struct \{.*?\} \w+|^(?!static)\w+ \*?\w+\([^)]*\)", re.MULTILINE | re.DOTALL)
_HEADERS = re.compile(r'^#include "(.+)"', re.MULTILINE)
_FFI = cffi.FFI()
NULL = _FFI.NULL
_ARRAY_TYPES = {
    np.dtype(kind): _FFI.typeof(f"{name}[]")
    for kind, name in (("f4", "float"), ("f8", "double"), ("i4", "int32_t"), ("i8", "int64_t"))
}


def vector_flags() -> list[str]:
    """Compiler flags for this processor. They name the instructions they need, unlike ``-march=native``.

    As part of a cache key they keep a machine from loading code that it cannot run, and a cache built on
    one machine still serves nearly all others.
    """
    return ["-mavx2", "-mfma"] if {"avx2", "fma"} <= set(code_cache.processor("flags").split()) else []


def loops_beside(module: str) -> Callable[[], Any]:
    """What loads the C file beside a module's ``__file__``, on its first call."""
    return cache(partial(load_library, Path(module).with_suffix(".c")))


def load_library(source: Path, declarations: str = "") -> Any:
    """The functions of a C file. Pass arrays to them as ``pointer(array)``.

    Without ``declarations``, these are the functions that begin a line and are not static. Not collective.
    The library is kept in the code cache, under a hash of its source and of the headers beside it that it
    includes. So are the declarations, which take far longer to parse than to load.
    """
    flags, text = [*_FLAGS, *vector_flags()], source.read_text("utf-8")
    text = "".join(source.with_name(name).read_text("utf-8") for name in _HEADERS.findall(text)) + text

    def load(folder: Path) -> Any:
        return runpy.run_path(str(folder / "declarations.py"))["ffi"].dlopen(str(folder / "library.so"))

    def build(folder: Path) -> Any:
        subprocess.run([*code_cache.compiler(), *flags, source, "-o", folder / "library.so"], check=True)
        own = cffi.FFI()  # two libraries may use one name
        own.cdef(declarations or "".join(f"{head};" for head in _HEADS.findall(text)))
        own.set_source("declarations", None, compiler_verbose=False)
        own.emit_python_code(str(folder / "declarations.py"))
        return load(folder)

    inputs = (text, declarations, cffi.__version__, flags, platform.machine(), *code_cache.particulars(flags))
    digest = hashlib.sha1(repr(inputs).encode()).hexdigest()
    return code_cache.fetch(f"{source.stem}-{digest}", load, build)


def pointer(array: Any) -> Any:
    """The address of a C-contiguous array, typed so that a prototype refuses the wrong dtype."""
    return _FFI.from_buffer(_ARRAY_TYPES[array.dtype], array)


def compile_all() -> None:
    """Put every C file of the package into the cache. A small run does not reach them all."""
    for source in sorted(Path(__file__).parents[1].rglob("*.c")):
        load_library(source)


if __name__ == "__main__":
    compile_all()
