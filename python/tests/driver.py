"""Device memory and streams from the CUDA driver library: the stand-in of tests/gpu-sim, or a real one."""

import ctypes
import json
from ctypes import byref, c_size_t, c_void_p
from types import SimpleNamespace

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
        # As torch does.
        context = c_void_p()
        self.call("cuInit", 0)
        self.call("cuDevicePrimaryCtxRetain", byref(context), 0)
        self.call("cuCtxSetCurrent", context)

    def context(self):
        context = c_void_p()
        self.call("cuCtxGetCurrent", byref(context))
        return context.value

    def new_empty(self, size):
        """As torch's allocator, which may allocate during a capture."""
        mode = ctypes.c_int(2)
        self.call("cuThreadExchangeStreamCaptureMode", byref(mode))
        address = self.allocate(size)
        self.call("cuThreadExchangeStreamCaptureMode", byref(mode))
        return SimpleNamespace(data_ptr=lambda: address)

    def call(self, name, *arguments):
        assert getattr(self.library, name)(*arguments) == 0, name

    def stream(self):
        stream = c_void_p()
        self.call("cuStreamCreate", byref(stream), 1)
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

    def capture(self, stream, enqueue):
        """Records what `enqueue` puts on `stream`. Returns a function of a stream that replays it, with a `destroy`."""
        graph, executable = c_void_p(), c_void_p()
        self.call("cuStreamBeginCapture_v2", c_void_p(stream), 0)
        enqueue()
        self.call("cuStreamEndCapture", c_void_p(stream), byref(graph))
        self.call("cuGraphInstantiateWithFlags", byref(executable), graph, c_size_t(0))
        self.call("cuGraphDestroy", graph)

        def replay(stream):
            self.call("cuGraphLaunch", executable, c_void_p(stream))

        replay.destroy = lambda: self.call("cuGraphExecDestroy", executable)
        return replay

    def take_report(self):
        """What the stand-in has seen on this thread since it was last asked."""
        if not hasattr(self.library, "gpuSimTakeReport"):
            pytest.skip("the driver is not the stand-in")
        take = self.library.gpuSimTakeReport
        take.restype, take.argtypes = c_size_t, [c_void_p, c_size_t]
        text = ctypes.create_string_buffer(take(None, 0))
        take(text, len(text))
        return json.loads(text.raw)
