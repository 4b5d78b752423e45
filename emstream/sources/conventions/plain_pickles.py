"""The plain values that a pickle of protocol 0 spells out, read without running any of it."""

import pickletools
from dataclasses import dataclass
from typing import Any

import numpy as np

_LITERALS = ("UNICODE", "STRING", "INT", "LONG", "FLOAT", "NONE")


@dataclass
class _ScalarType:
    """A NumPy type, whose byte order follows its code."""

    code: str
    order: str = "="


def plain_value(pickled: bytes) -> Any:
    """Lists, tuples, text and numbers, NumPy's scalars among them. Anything else is a ValueError."""
    try:
        return _evaluate(pickled)
    except (IndexError, KeyError, AttributeError, TypeError, OverflowError) as error:
        raise ValueError(str(error)) from None


def _evaluate(pickled: bytes) -> Any:
    stack: list[Any] = []
    marks: list[int] = []
    memo = {}
    for code, argument, _ in pickletools.genops(pickled):
        if code.name in _LITERALS:
            stack.append(argument)
        elif code.name == "MARK":
            marks.append(len(stack))
        elif code.name in ("LIST", "TUPLE"):
            start = marks.pop()
            stack[start:] = [stack[start:] if code.name == "LIST" else tuple(stack[start:])]
        elif code.name == "APPEND":
            stack[-2].append(stack.pop())
        elif code.name == "PUT":
            memo[argument] = stack[-1]
        elif code.name == "GET":
            stack.append(memo[argument])
        elif code.name == "GLOBAL":
            stack.append(_STAND_INS[str(argument)])
        elif code.name == "REDUCE":
            arguments = stack.pop()
            stack[-1] = stack[-1](*arguments)  # only a stand-in can be called
        elif code.name == "BUILD" and isinstance(stack[-2], _ScalarType):
            stack[-2].order = stack[-1][1]
            stack.pop()
        elif code.name != "STOP":
            raise ValueError(code.name)
    return stack[-1]


def _scalar(kind: _ScalarType, data: bytes) -> Any:
    dtype = np.dtype(kind.code).newbyteorder(">" if kind.order == ">" else "<")
    if dtype.kind not in "biufSU":
        raise ValueError(f"a scalar of type {dtype}")
    return np.frombuffer(data, dtype)[0].item() if data else ""


def _timestamp(count: int, frequency: object = None, zone: object = None, resolution: int = 10) -> Any:
    unit = {7: "s", 8: "ms", 9: "us", 10: "ns"}[resolution]
    return np.array(int(count), f"datetime64[{unit}]")[()]


_STAND_INS = {
    "numpy.core.multiarray scalar": _scalar,
    "numpy._core.multiarray scalar": _scalar,
    "numpy dtype": lambda code, *_: _ScalarType(str(code)),
    "_codecs encode": lambda text, _: text.encode("latin-1"),
    "__builtin__ bytes": lambda: b"",
    "pandas._libs.tslibs.timestamps _unpickle_timestamp": _timestamp,
}
