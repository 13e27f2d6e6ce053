"""Keeps the CPU kernels to the threads and cores that torch was given."""

import ctypes
import functools
import sys

import torch

from .. import _native


def follow_torch() -> None:
    _share_places()
    _native.set_threads(torch.get_num_threads())


@functools.cache
def _share_places() -> None:
    """Where OpenMP binds its threads, as it does under vLLM, our threads get the same cores."""
    if sys.platform != "linux":
        return
    # torch loads its OpenMP runtime into the global namespace, and a preloaded one comes first there.
    runtime = ctypes.CDLL(None)
    if not hasattr(runtime, "omp_get_place_proc_ids"):
        return
    cpus: set[int] = set()
    for place in range(runtime.omp_get_num_places()):
        members = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
        runtime.omp_get_place_proc_ids(place, members)
        cpus.update(members)
    if len(cpus) > 1:
        _native.set_cpus(sorted(cpus))
