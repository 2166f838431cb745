"""Numba's compiler, with a cache on disk wherever one can be written."""

import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import numba


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:  # noqa: ANN401
    """`numba.njit` with these options. Without a writable folder, each process compiles anew."""

    def compiled(function: Callable[..., Any]) -> Any:  # noqa: ANN401
        try:
            function.__qualname__ += _imported_kernels(function)
            return numba.njit(cache=True, **options)(function)
        except (OSError, RuntimeError):
            return numba.njit(**options)(function)

    return compiled


def _imported_kernels(function: Callable[..., Any]) -> str:
    """A digest of them, for the cache's name. Numba notices only changes to a kernel's own file."""
    kernels = (getattr(value, "py_func", None) for value in function.__globals__.values())
    imported = [k for k in kernels if inspect.isfunction(k) and k.__module__ != function.__module__]
    text = "".join(k.__qualname__ + inspect.getsource(inspect.getmodule(k) or k) for k in imported)
    return "_" + hashlib.blake2b(text.encode(), digest_size=4).hexdigest() if text else ""
