"""Finds the build of the kernels that suits this processor, if the installation has one."""

import functools
import importlib
import os
from types import ModuleType

import numpy as np
from numpy.typing import DTypeLike

from emstream.errors import InputError

VARIABLE = "EMSTREAM_KERNELS"
NUMPY = "numpy"
_PRECISIONS = ("float32", "float64")


@functools.cache
def available() -> tuple[str, ...]:
    """The kernels that can run here, fastest first."""
    supported = _module("processor").instruction_sets() if _is_built("processor") else ()
    return *(name for name in supported if all(_is_built(f"{name}_{real}") for real in _PRECISIONS)), NUMPY


def chosen() -> str:
    """The fastest, unless the environment names another."""
    name = os.environ.get(VARIABLE) or available()[0]
    if name not in available():
        raise InputError(f"{VARIABLE} is {name!r}, but this machine has only {', '.join(available())}. Unset it.")
    return name


def enabled() -> bool:
    return chosen() != NUMPY


def library(real: DTypeLike) -> ModuleType:
    """The kernels that compute in this type. Only for when they are enabled."""
    return _module(f"{chosen()}_float{8 * np.dtype(real).itemsize}")


def _is_built(name: str) -> bool:
    try:
        _module(name)
    except ImportError:
        return False
    return True


@functools.cache
def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}._{name}")
