"""A .npy file written a box at a time, with no memory map."""

import math
from typing import Any, BinaryIO

import numpy as np

from emstream.arrays import Array
from emstream.sources.layout import Box


class NpyArray:
    """Fortran order keeps the writes sequential when samples run along the last axis."""

    def __init__(self, file: BinaryIO, shape: tuple[int, ...], dtype: np.dtype[Any], fortran_order: bool) -> None:
        header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": fortran_order, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        self._file, self._origin, self._dtype = file, file.tell(), dtype
        self._step = -1 if fortran_order else 1
        self._shape = shape[:: self._step]

    def __setitem__(self, box: Box, values: Array) -> None:
        if not values.size:
            return
        corner = [part.start for part in box[:: self._step]]
        values = np.ascontiguousarray(values.T if self._step < 0 else values, self._dtype)
        # Each run that is unbroken in the file starts at the last axis that the box does not span.
        cut = max((axis for axis, size in enumerate(self._shape) if values.shape[axis] != size), default=0)
        strides = [self._dtype.itemsize * math.prod(self._shape[axis + 1 :]) for axis in range(values.ndim)]
        origin = self._origin + sum(index * stride for index, stride in zip(corner, strides, strict=True))
        for run in np.ndindex(values.shape[:cut]):
            self._file.seek(origin + sum(index * stride for index, stride in zip(run, strides, strict=False)))
            self._file.write(values[run].reshape(-1).view(np.uint8).data)
