"""The common chunk codecs of HDF5 and Zarr. Each decodes to exactly the expected size, or raises.

A ValueError means that the chunk is corrupt. After any other error the format's own library may still read it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from emstream.arrays import Array, Scratch
from emstream.sources.read_costs import FAST_CODEC, SLOW_CODEC, UNCOMPRESSED

ALLOCATING = ("zlib", "gzip")  # libdeflate's binding takes no output buffer, and returns a fresh one

_CHECKSUM_BYTES = 4
_BLOSC_HEADER = 16


def _inflate(data: Array, out: Array, itemsize: int) -> Array:
    import deflate

    try:
        return np.frombuffer(deflate.zlib_decompress(data, out.size), np.uint8)
    except deflate.DeflateError as error:
        raise ValueError(error) from None


def _gunzip(data: Array, out: Array, itemsize: int) -> Array:
    import deflate

    cells = np.frombuffer(deflate.gzip_decompress(data, out.size), np.uint8)
    if cells.size < out.size:
        raise NotImplementedError("only the first of its gzip members is decoded")
    return cells


def _zstd(data: Array, out: Array, itemsize: int) -> Array:
    from numcodecs import zstd

    return _filling(zstd.decompress, data, out)


def _lz4(data: Array, out: Array, itemsize: int) -> Array:
    from numcodecs import lz4

    return _filling(lz4.decompress, data, out)


def _blosc(data: Array, out: Array, itemsize: int) -> Array:
    from numcodecs import blosc

    # Blosc trusts its header, and would read past the end of a short chunk.
    if data.size < _BLOSC_HEADER or int.from_bytes(data[12:16].tobytes(), "little") > data.size:
        raise ValueError("it is cut short")
    blosc.use_threads = False  # its own pool sits behind one lock, and would exceed the allowed cores
    return _filling(blosc.decompress, data, out)


def _filling(decompress: Callable[[Array, Array], object], data: Array, out: Array) -> Array:
    """numcodecs does not say how much it wrote, so see that it overwrites a mark in the last byte."""
    for mark in (0xA5, 0x5A):
        out[-1] = mark
        decompress(data, out)
        if out[-1] != mark:
            return out
    raise ValueError("it decodes to too few bytes")


def _unshuffle(data: Array, out: Array, itemsize: int) -> Array:
    if data.size != out.size:
        raise ValueError("it has the wrong size")
    end = data.size - data.size % itemsize
    for byte, plane in enumerate(data[:end].reshape(itemsize, -1)):
        out[byte:end:itemsize] = plane  # several times faster than one transposed copy
    out[end:] = data[end:]
    return out


def _fletcher32(data: Array) -> None:
    from numcodecs.fletcher32 import Fletcher32

    Fletcher32().decode(data)


def _crc32c(data: Array) -> None:
    import google_crc32c

    if google_crc32c.value(data[:-_CHECKSUM_BYTES]) != int.from_bytes(data[-_CHECKSUM_BYTES:].tobytes(), "little"):
        raise ValueError("its checksum does not match")


_COMPRESSORS = {"zlib": _inflate, "gzip": _gunzip, "zstd": _zstd, "lz4": _lz4, "blosc": _blosc}
_TRANSFORMS = {**_COMPRESSORS, "shuffle": _unshuffle}
_CHECKSUMS = {"fletcher32": _fletcher32, "crc32c": _crc32c}


def can_decode(codecs: Sequence[str]) -> bool:
    """Whether all are known, and only checksums follow compression, so that every step's size is known."""
    transforms = [codec for codec in codecs if codec not in _CHECKSUMS]
    return all(codec in _TRANSFORMS for codec in transforms) and not any(c in _COMPRESSORS for c in transforms[:-1])


def decoding_cost(codecs: Sequence[str]) -> float:
    if not codecs:
        return UNCOMPRESSED
    return FAST_CODEC if can_decode(codecs) and set(codecs).isdisjoint(ALLOCATING) else SLOW_CODEC


def decoding_buffers(codecs: Sequence[str]) -> int:
    """How many chunk-sized buffers a decode holds: the stored bytes, each step's output, and libdeflate's own."""
    return 1 + len(codecs) + sum(codec in ALLOCATING for codec in codecs)


def decode(codecs: Sequence[str], data: Array, out: Array, scratch: Scratch) -> Array:
    """Undo `codecs`, listed in the order of writing. The result is `out`, or cells like it that lie elsewhere."""
    target = out.reshape(-1).view(np.uint8)
    for step in reversed(range(len(codecs))):
        if codecs[step] in _CHECKSUMS:
            if data.size <= _CHECKSUM_BYTES:
                raise ValueError("it is cut short")
            _CHECKSUMS[codecs[step]](data)
            data = data[:-_CHECKSUM_BYTES]
        else:
            size = target.size + _CHECKSUM_BYTES * sum(codec in _CHECKSUMS for codec in codecs[:step])
            buffer = scratch.take(f"source.step{step}", (size,), np.uint8) if step else target
            data = _TRANSFORMS[codecs[step]](data, buffer, out.itemsize)
    if data.size != target.size:
        raise ValueError(f"it holds {data.size:,} bytes, not {target.size:,}")
    return out if data is target else data.view(out.dtype).reshape(out.shape)
