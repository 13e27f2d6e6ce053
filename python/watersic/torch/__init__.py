"""Packed layers as PyTorch modules, for float32, float16 or bfloat16 on a CPU or an NVIDIA GPU.

Memory holds one copy of a module's weights, repacked for its device, in the ordinary tensor `packed`. Its `weight` is
a read-only stand-in with the dense shape, type and device. In a state dict, `weight` is the stored layer, as it is in
a checkpoint. Moving or saving a module reads that again: from the file that it was loaded from, or else from an
unnamed temporary file.
"""

from collections.abc import Sequence

import torch
from torch.autograd import forward_ad

from .._arrays import ensure_bias, ensure_last_axis, group
from .._native import PackedLayer
from . import _ops
from ._eager import Shortcut, is_plain
from ._experts import Experts
from ._module import Device, PackedMatrix
from ._precision import set_activations

__all__ = ["Embedding", "Experts", "Linear", "set_activations"]


class Linear(PackedMatrix):
    """Takes the place of a `torch.nn.Linear`. Gradients reach the input and the bias.

    A list of layers that share an input is multiplied in one call, with their outputs side by side. A state dict has
    them as `0.weight`, `1.weight` and so on.
    """

    bias: torch.nn.Parameter | None
    _shortcut: Shortcut | None = None

    def __init__(
        self,
        layer: PackedLayer | Sequence[PackedLayer],
        bias: torch.Tensor | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        """`device` and `dtype` default to those of the bias, or else to torch's defaults.

        `dtype` is only what `weight` shows: the output has the type of the input.
        """
        if bias is not None:
            device, dtype = bias.device if device is None else device, dtype or bias.dtype
        super().__init__(group(layer), dtype, device)
        self.out_features, self.in_features = self._shape
        if bias is not None:
            ensure_bias(bias.shape, self.out_features)
            bias = torch.nn.Parameter(bias.detach().to(self.packed.device), bias.requires_grad)
        self.register_parameter("bias", bias)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        # A module's `__getattr__` is slow, and so is each Python call.
        if is_plain(x) and "bias" in self._parameters:
            data, bias, shortcut = self._buffers["packed"], self._parameters["bias"], self._shortcut
            if bias is None or not (bias.requires_grad and torch.is_grad_enabled()):
                if shortcut is None or shortcut.layout is not self._layout:
                    shortcut = self._shortcut = Shortcut(self._layout, self._shape)
                if (y := shortcut.attempt(x, data, bias)) is not None:
                    return y
                if self._has_image() and data.device.type == self._kind:
                    return shortcut.multiply(x, data, bias)

        ensure_last_axis("x", x.shape, self.in_features)
        if x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type):
            x = x.to(torch.get_autocast_dtype(x.device.type))
        if forward_ad._current_level >= 0:
            # Only torch's own product has a forward-mode derivative.
            bias = None if self.bias is None else self.bias.to(x.dtype)
            return torch.nn.functional.linear(x, PackedMatrix._expand(self).to(x.dtype), bias)
        data, layout = self._image()
        return _ops.linear(x, data, self.bias, self.out_features, layout)

    def dequantize(self) -> torch.nn.Module:
        """The dense `torch.nn.Linear` that this stands for. The two share their bias."""
        dense = torch.nn.Linear(self.in_features, self.out_features, bias=False, device="meta")
        dense.weight, dense.bias = torch.nn.Parameter(self._expand()), self.bias
        return dense.train(self.training)

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{sizes}, bias={self.bias is not None}, {super().extra_repr()}"


class Embedding(PackedMatrix):
    """Takes the place of a `torch.nn.Embedding`: token `t` is row `t` of the layer. It cannot be trained."""

    def __init__(
        self,
        layer: PackedLayer,
        padding_idx: int | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        """`dtype` is that of the output. `padding_idx` is only kept for a dense copy, where it stops a gradient."""
        super().__init__(group([layer]), dtype, device)
        self.num_embeddings, self.embedding_dim = self._shape
        self.padding_idx = padding_idx
        # Code that wraps an embedding reads these.
        self.max_norm, self.norm_type, self.scale_grad_by_freq, self.sparse = None, 2.0, False, False

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        data, layout = self._image()
        return _ops.embedding(input, data, self.num_embeddings, self.embedding_dim, self._dtype, layout)

    def dequantize(self) -> torch.nn.Module:
        """The dense `torch.nn.Embedding` that this stands for."""
        dense = torch.nn.Embedding.from_pretrained(self._expand(), freeze=False, padding_idx=self.padding_idx)
        return dense.train(self.training)

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, {super().extra_repr()}"
