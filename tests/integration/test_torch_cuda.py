"""The CUDA branch of the torch operator, on the stand-in driver.

torch cannot use that driver, so a small class stands in for its CUDA tensors and allocator.
"""

import contextlib
import math
from types import SimpleNamespace

import numpy as np
import torch
from driver import Driver
from support import normal, random_layer, relative_error

from watersic._kernel import Part, multiply


class DeviceTensor:
    device = torch.device("cuda", 0)

    def __init__(self, driver, address, shape, dtype):
        self.driver, self.address, self.shape, self.dtype = driver, address, shape, dtype

    def new_empty(self, shape, dtype=None):
        dtype = dtype or self.dtype
        return DeviceTensor(self.driver, self.driver.allocate(math.prod(shape) * dtype.itemsize), shape, dtype)

    def data_ptr(self):
        return self.address

    def numel(self):
        return math.prod(self.shape)

    def element_size(self):
        return self.dtype.itemsize

    def is_contiguous(self):
        return True

    def contiguous(self):
        return self

    def float(self):
        assert self.dtype == torch.float32
        return self


def test_the_parts_of_a_fused_layer_run_on_torchs_current_stream(monkeypatch):
    driver = Driver()
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    layers = [random_layer(seed, n, 80) for seed, n in enumerate([130, 33, 33])]
    parts = [Part.packed(layer, DeviceTensor.device) for layer in layers]
    stream = driver.stream()
    monkeypatch.setattr(torch.cuda, "current_stream", {DeviceTensor.device: SimpleNamespace(cuda_stream=stream)}.get)
    x, bias = normal(0, 2, 3, 80).astype(np.float16), normal(1, 196)
    inputs = [(x, torch.float16), (bias, torch.float32)]
    y = multiply(parts, *(DeviceTensor(driver, driver.upload(array), array.shape, dtype) for array, dtype in inputs))
    expected = x @ np.vstack([layer.dequantize() for layer in layers]).T + bias
    assert relative_error(driver.download(y.address, y.shape, np.float16), expected) < 1e-3
    assert [launch["stream"] for launch in driver.take_launches()] == [stream] * 6
