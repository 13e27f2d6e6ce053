"""Layers of random codes, for `--load-format dummy`. They take the memory and time of real ones at their rate."""

import struct
import zlib

import numpy as np

from .._native import PackedLayer

_TILE = 64
# By their number in a record.
_CODEBOOKS = "int", "trellis", "window"
# That of vLLM's own dummy weights, roughly.
_SCALE = 1e-3


def dummy_layer(n: int, k: int, bits: float, codebook: str) -> PackedLayer:
    """The record is written as docs/format.md specifies, with the two widths on either side of `bits`."""
    widths = np.diff(np.floor(np.arange(k + 1) * np.clip(bits, 1, 8))).astype(np.int64)
    # Each alpha is 2^-width, so that all columns are equally loud.
    columns = (widths << 11 | 32 * widths).astype("<u2")
    header = b"WSIC" + struct.pack("<HBBIIIf", 1, _CODEBOOKS.index(codebook), 0, n, k, k, _SCALE)
    planes = np.random.PCG64(0).random_raw(int(widths.sum()) * -(-n // _TILE))
    body = b"".join([header, columns.tobytes(), bytes(n), planes.tobytes()])
    return PackedLayer.from_bytes(body + struct.pack("<I", zlib.crc32(body)))
