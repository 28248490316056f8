"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Size = tuple[int, ...]
Function = TypeVar("Function", bound=Callable[..., Any])

# NaN marks a missing time, so the fast-math flags that assume it away stay off.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz", "arcp"}, "error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Compile an entry point, cached on disk where there is a folder to write to."""
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS)(function))


def step(function: Function) -> Function:
    """Compile a small step into its callers. It may not allocate: that spares it reference counting."""
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


def fixed_size(size: int) -> Size:
    """A tuple's length is part of its type, so `len()` of this is a constant that loops unroll on."""
    return (0,) * size
