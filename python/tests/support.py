"""Layers and measures that the tests share, here and in tests/integration."""

import json
import struct
import zlib
from pathlib import Path

import numpy as np

import watersic

ROOT = Path(__file__).parents[2]
GOLDEN = ROOT / "tests/golden/v1/layers.safetensors"
# In the order of their numbers in a record.
CODEBOOKS = ["int", "trellis", "window"]
HAS_BYTE_KERNEL = bool({"avx2", "asimddp"} & set(Path("/proc/cpuinfo").read_text().split()))


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def random_layer(seed, n, k, codebook="trellis", scale=1.0):
    """Random widths, alphas and codes, written as docs/format.md says. Any shape is quick, unlike with the encoder."""
    rng = np.random.default_rng(seed)
    widths = rng.integers(1, 7, k)
    columns = widths << 11 | 32 * widths + rng.integers(0, 32, k)
    header = b"WSIC" + struct.pack("<HBBIIIf", 1, CODEBOOKS.index(codebook), 0, n, k, k, scale * k**-0.5)
    row_scales = rng.integers(0, 8, n).astype(np.uint8)
    codes = rng.bytes(8 * int(widths.sum()) * -(-n // 64))
    return watersic.PackedLayer.from_bytes(
        sealed(header + columns.astype("<u2").tobytes() + row_scales.tobytes() + codes)
    )


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def relative_error(found, expected):
    found, expected = np.asarray(found, np.float64), np.asarray(expected, np.float64)
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def tensor_span(path, name):
    """Where a tensor's data lies in a safetensors file."""
    with open(path, "rb") as file:
        (length,) = struct.unpack("<Q", file.read(8))
        start, stop = json.loads(file.read(length))[name]["data_offsets"]
    return slice(8 + length + start, 8 + length + stop)


def flip_a_bit(path, name):
    span, data = tensor_span(path, name), bytearray(path.read_bytes())
    data[(span.start + span.stop) // 2] ^= 1
    path.write_bytes(data)


def resident_bytes():
    """The process's resident set, with the pages of mapped files."""
    return 1024 * int(Path("/proc/self/smaps_rollup").read_text().split("Rss:")[1].split()[0])


def random_experts(count, features, intermediate):
    """Gated, and every other one with biases."""

    def expert(number):
        gate, up = (random_layer(3 * number + place, intermediate, features) for place in range(2))
        biases = (normal(number, 2 * intermediate), normal(number, features)) if number % 2 else ()
        return watersic.Expert(gate, up, random_layer(3 * number + 2, features, intermediate), *biases)

    return [expert(number) for number in range(count)]


def mixed_by_hand(experts, x, ids, weights):
    """With SiLU, in float64."""
    y = np.zeros(x.shape)
    for (*token, choice), number in np.ndenumerate(ids):
        if 0 <= number < len(experts):
            gate, up, down, inner_bias, down_bias = experts[number]
            inner = np.vstack([gate.dequantize(), up.dequantize()]) @ x[*token].astype(np.float64)
            gate, up = np.split(inner + (0 if inner_bias is None else inner_bias), 2)
            output = down.dequantize() @ (gate / (1 + np.exp(-gate)) * up)
            y[*token] += weights[*token, choice] * (output + (0 if down_bias is None else down_bias))
    return y
