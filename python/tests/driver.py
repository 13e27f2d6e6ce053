"""Device memory and streams from the CUDA driver library: the stand-in of tests/gpu-sim, or a real one."""

import ctypes
import json
from ctypes import byref, c_size_t, c_void_p

import numpy as np
import pytest

from watersic import _native


class Driver:
    def __init__(self):
        if not _native.HAS_CUDA:
            pytest.skip("the wheel was built without CUDA")
        try:
            self.library = ctypes.CDLL("libcuda.so")
        except OSError:
            pytest.skip("there is no CUDA driver: put the stand-in on LD_LIBRARY_PATH")

    def call(self, name, *arguments):
        assert getattr(self.library, name)(*arguments) == 0, name

    def stream(self):
        stream = c_void_p()
        self.call("cuStreamCreate", byref(stream), 0)
        return stream.value

    def allocate(self, size):
        address = c_void_p()
        self.call("cuMemAlloc_v2", byref(address), c_size_t(size))
        return address.value

    def upload(self, array):
        address = self.allocate(array.nbytes)
        self.call("cuMemcpyHtoD_v2", c_void_p(address), array.tobytes(), c_size_t(array.nbytes))
        return address

    def download(self, address, shape, dtype):
        array = np.empty(shape, dtype)
        self.call("cuCtxSynchronize")
        self.call("cuMemcpyDtoH_v2", c_void_p(array.ctypes.data), c_void_p(address), c_size_t(array.nbytes))
        return array

    def take_launches(self):
        """The launches that the stand-in has seen on this thread since it was last asked."""
        if not hasattr(self.library, "gpuSimTakeReport"):
            pytest.skip("the driver is not the stand-in")
        take = self.library.gpuSimTakeReport
        take.restype, take.argtypes = c_size_t, [c_void_p, c_size_t]
        text = ctypes.create_string_buffer(take(None, 0))
        take(text, len(text))
        return json.loads(text.raw)["launches"]
