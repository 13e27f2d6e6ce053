"""WaterSIC weight-only quantization.

This module needs only numpy. Importing it also lets transformers load quantized models and PEFT adapt them, whichever
is imported first. `watersic.torch` has the PyTorch modules, and vLLM finds the package by itself.

Wrong input and damaged files raise ValueError or TypeError. A format that is too new, or a GPU that cannot be used,
raises RuntimeError.
"""

import functools
import importlib

from . import _import_hook, _native, _patches
from ._cpu import CpuLayer
from ._encode import Covariance, QuantizationWarning, quantize
from ._experts import ClampedSilu, CpuExperts, Expert
from ._native import PackedLayer, load, save, set_threads
from ._quantize import quantize_model

__all__ = [
    "ClampedSilu",
    "Covariance",
    "CpuExperts",
    "CpuLayer",
    "Expert",
    "PackedLayer",
    "QuantizationWarning",
    "load",
    "quantize",
    "quantize_model",
    "save",
    "set_threads",
]
__version__: str = _native.VERSION

_import_hook.after_import("transformers.quantizers.auto", lambda: importlib.import_module("watersic._transformers"))
_import_hook.after_import("peft", functools.partial(_patches.apply, "peft"))
