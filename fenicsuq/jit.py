"""Numba functions whose machine code is kept in our own cache, and all that we use of Numba's private names.

Numba's cache has an index that two processes can spoil, fails on a damaged file, and needs a folder to write
to. Here each signature has a file of its own. `tests/test_jit.py` says when a new Numba has moved a name.
"""

import gc
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.codegen import Codegen, JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.datamodel import DataModelManager
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.core.typing import Signature

from fenicsuq.cache import digest, read_entry, write_entry

__all__ = [
    "INNER",
    "NO_ALLOCATION",
    "PROCESSOR",
    "BaseContext",
    "DataModelManager",
    "Signature",
    "cached_jit",
    "cgutils",
]

_NAME, _FEATURES = numba.config.CPU_NAME, numba.config.CPU_FEATURES
PROCESSOR = {
    "cpu": binding.get_host_cpu_name() if _NAME is None else _NAME,
    "features": binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES,
}
"""What all machine code is made for: this processor, unless Numba's variables name another."""

NO_ALLOCATION = {"_nrt": False, "no_cfunc_wrapper": True}
"""Options for code that can do without reference counts, which are slow and slow to compile."""


class _LinkedOnly(JITCodeLibrary):
    """Code that is only ever linked into its callers, and optimised there.

    Numba would optimise it and make machine code of it first, and again at each depth of calls.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> SimpleNamespace:
        """There is no machine code whose environment could be set."""
        return SimpleNamespace(set_env=lambda name, environment: None)


class _OuterCompiler(Compiler):
    def compile_extra(self, func: FunctionType) -> CompileResult:
        """Compiling makes millions of objects, which the collector would walk again and again."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(func)
        finally:
            if was_collecting:
                gc.enable()


class _InnerCompiler(Compiler):
    def compile_extra(self, func: FunctionType) -> CompileResult:
        self.state.library = _LinkedOnly(self.state.targetctx.codegen(), func.__qualname__)
        return super().compile_extra(func)


INNER = {"no_cpython_wrapper": True, "pipeline_class": _InnerCompiler}
"""Options for a function that only compiled code calls."""


def cached_jit(*, depends_on: object = None, **options: object) -> Callable[[Any], Any]:
    """As `numba.njit(cache=True, **options)`. A change of its file or of `depends_on` renews the code."""

    def decorate(function: FunctionType) -> Callable[..., object]:
        dispatcher = numba.njit(pipeline_class=_OuterCompiler, **options)(function)
        dispatcher._cache = _Cache(function, (depends_on, options))  # noqa: SLF001
        return dispatcher

    return decorate


class _Cache(NullCache):
    def __init__(self, function: FunctionType, depends_on: object):
        source = digest(Path(function.__code__.co_filename).read_bytes())
        closure = [dumps(cell.cell_contents) for cell in function.__closure__ or ()]
        versions = numba.__version__, llvmlite.__version__, sys.implementation.cache_tag
        self._function = function.__module__, function.__qualname__, source, closure, depends_on, versions

    def _key(self, signature: object, codegen: Codegen) -> object:
        return self._function, str(signature), codegen.magic_tuple()  # The last names the processor.

    def load_overload(self, signature: object, context: BaseContext) -> CompileResult | None:
        if (entry := read_entry("kernels", self._key(signature, context.codegen()))) is None:
            return None
        # Numba would first import its whole compiler, for 0.3 s. Finished code needs only the runtime.
        rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(entry["pickle"].data))  # noqa: SLF001

    def save_overload(self, signature: object, result: CompileResult) -> None:
        if not result.library.has_dynamic_globals:  # addresses, which hold for this process alone
            content = np.frombuffer(dumps(result._reduce()), np.uint8)  # noqa: SLF001
            write_entry("kernels", self._key(signature, result.codegen), {"pickle": content})
