"""How far the CPU kernels may round the activations of torch's modules."""

import os

from .._arrays import activation_bits

_VARIABLE = "WATERSIC_ACTIVATIONS"
_chosen: int | None = None


def set_activations(bits: int | None) -> None:
    """With 8, packed modules on the CPU may round their input to bytes: faster, with a relative error of about 1e-2.

    It holds for the whole process, as `torch.set_float32_matmul_precision` does. None restores the default: the
    environment variable `WATERSIC_ACTIVATIONS`, or else 16.
    """
    global _chosen
    _chosen = None if bits is None else activation_bits(bits)


def activations() -> int:
    return _chosen or activation_bits(os.environ.get(_VARIABLE) or 16, _VARIABLE)
