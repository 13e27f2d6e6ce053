"""A packed layer as a PyTorch module."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch

from . import _ops
from ._arrays import ensure_bias
from ._kernel import Part
from ._native import PackedLayer

__all__ = ["Linear"]


class Linear(torch.nn.Module):
    """Takes the place of a `torch.nn.Linear`, for float32, float16 or bfloat16 inputs on a CPU or an NVIDIA GPU.

    Memory holds one copy of the weights, repacked for the device. `weight` is only a one-byte handle to them. Moving
    or saving the module reads the stored layer again: from the file that it was loaded from, or else from an unnamed
    temporary file. In a state dict, `weight` is the stored layer, as it is in a checkpoint.

    Gradients reach the input and the bias. The backward pass expands the weights on the host, which is slow.
    """

    weight: torch.Tensor
    bias: torch.nn.Parameter | None

    def __init__(
        self, layer: PackedLayer, bias: torch.Tensor | None = None, *, device: torch.device | str | int | None = None
    ) -> None:
        """The device defaults to that of the bias, or else to torch's default."""
        super().__init__()
        if not isinstance(layer, PackedLayer):
            raise TypeError(f"the layer must be a watersic.PackedLayer, not {type(layer).__name__}")
        self.out_features, self.in_features = layer.out_features, layer.in_features
        handle = _ops.new_handle(bias.device if device is None and bias is not None else device)
        self.register_buffer("weight", handle, persistent=False)
        if bias is not None:
            ensure_bias(bias.shape, self.out_features)
            bias = torch.nn.Parameter(bias.detach().to(handle.device), bias.requires_grad)
        self.register_parameter("bias", bias)
        self._bind(layer, handle)

    @property
    def layer(self) -> PackedLayer:
        """The layer in its stored form."""
        return self._layer

    @property
    def resident_bytes(self) -> int:
        """The memory that the weights hold on their device."""
        return 0 if self._binding is None else sum(part.resident_bytes for part in self._binding.parts)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type):
            x = x.to(torch.get_autocast_dtype(x.device.type))
        return _ops.linear(x, self.weight, self.bias, self.out_features)

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, bias={self.bias is not None}, "
            f"codebook={self._layer.codebook}, bits={self._layer.bits_per_weight:.2f}"
        )

    def _bind(self, layer: PackedLayer, handle: torch.Tensor) -> None:
        """Repacks `layer` for the device of `handle`."""
        try:
            layer = layer._on_disk()
        except OSError as error:
            message = f"watersic keeps a second copy of a layer in memory, for want of a temporary file: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        self._binding = None if handle.is_meta else _ops.Binding(handle, [Part.packed(layer, handle.device)], layer)
        self._layer: PackedLayer = layer
        self.weight = handle

    def _follow_handle(self) -> None:
        if self._binding is None or self._binding.address != self.weight.data_ptr():
            self._bind(self._layer, self.weight)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._follow_handle()
        return self

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        # Sending a tensor to another process moves its memory, and the handle's must stay where it is.
        return state | {"_binding": None, "_buffers": self._buffers | {"weight": self.weight.clone()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._bind(self._layer, self.weight)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        # An unbound module, on the meta device, has no entry, so that loaders do not try to fill one.
        if self._binding is not None:
            destination[prefix + "weight"] = torch.frombuffer(bytearray(self._layer.to_bytes()), dtype=torch.uint8)
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        key = prefix + "weight"
        others = {name: tensor for name, tensor in state_dict.items() if name != key}
        super()._load_from_state_dict(others, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs)
        if key not in state_dict:
            missing_keys.append(key)
            return
        try:
            layer = self._parse(state_dict[key])
            is_assigned = self.weight.is_meta and local_metadata.get("assign_to_params_buffers")
            # A compiled CUDA graph holds the old weights' addresses, and only a new handle has it recorded again.
            self._bind(layer, _ops.new_handle(state_dict[key].device if is_assigned else self.weight.device))
        except ValueError as error:
            error_msgs.append(f"{key}: {error}")

    def _parse(self, record: torch.Tensor) -> PackedLayer:
        if record.dtype != torch.uint8:
            raise ValueError(f"a {record.dtype} tensor is not a packed layer")
        layer = PackedLayer.from_bytes(record.numpy(force=True))
        found, expected = [layer.out_features, layer.in_features], [self.out_features, self.in_features]
        if found != expected:
            raise ValueError(f"the packed layer has shape {found}, but the module has {expected}")
        return layer
