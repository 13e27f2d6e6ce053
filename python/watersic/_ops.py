"""The operator `torch.ops.watersic.linear`.

An operator takes only tensors and numbers, and the kernels keep their weights outside torch. So each layer has a
*handle*: a one-byte tensor on its device, whose address finds the weights. To a compiled graph the handle is an input
like any other weight, so one graph serves every layer of a shape and can be cached from one process to the next.
"""

import weakref
from collections.abc import Sequence
from typing import Any

import torch

from ._kernel import Part, multiply
from ._native import PackedLayer

_BINDINGS: "weakref.WeakValueDictionary[int, Binding]" = weakref.WeakValueDictionary()
# CUDA graphs know a layer by the address of its handle, so no later handle may get the same one.
_CUDA_HANDLES: dict[int, torch.UntypedStorage] = {}


def new_handle(device: torch.device | str | int | None = None) -> torch.Tensor:
    return torch.zeros(1, dtype=torch.uint8, device=device)


class Binding:
    """While this is alive, `handle` stands for `parts`. A backward pass needs their `source`."""

    def __init__(self, handle: torch.Tensor, parts: Sequence[Part], source: PackedLayer | None = None) -> None:
        self.parts, self.source = tuple(parts), source
        self.address: int = handle.data_ptr()
        self.device: torch.device = handle.device
        # No other tensor can get the address while this holds it.
        self._storage = handle.untyped_storage()
        _BINDINGS[self.address] = self
        if handle.is_cuda:
            _CUDA_HANDLES[self.address] = self._storage


def _find(handle: torch.Tensor, *operands: torch.Tensor | None) -> Binding:
    binding = _BINDINGS.get(handle.data_ptr())
    if binding is None:
        raise RuntimeError(
            "this `weight` stands for no packed layer: it was copied or moved apart from its module, as offloading, "
            "freezing and exporting do. Move the module itself, with `to`"
        )
    for operand in operands:
        if operand is not None and operand.device != binding.device:
            raise RuntimeError(f"the layer is on {binding.device}, but its input or bias is on {operand.device}")
    return binding


def _linear(x: torch.Tensor, handle: torch.Tensor, bias: torch.Tensor | None, out_features: int) -> torch.Tensor:
    y = multiply(_find(handle, x, bias).parts, x, bias)
    if y.shape[-1] != out_features:
        raise ValueError(f"the layer has {y.shape[-1]} outputs, not {out_features}")
    return y


def _linear_backward(gradient: torch.Tensor, handle: torch.Tensor, in_features: int) -> torch.Tensor:
    source = _find(handle, gradient).source
    if source is None:
        raise RuntimeError("this packed layer was loaded for inference only")
    return gradient @ torch.from_numpy(source.dequantize()).to(gradient)


def _fake(x: torch.Tensor, handle: torch.Tensor, *rest: Any) -> torch.Tensor:
    """Both operators change only the last axis, to the size that is their last argument."""
    if not x.is_meta and any(getattr(operand, "is_meta", False) for operand in (handle, *rest)):
        raise RuntimeError(f"the layer or its bias is on the meta device, but its input is on {x.device}")
    return x.new_empty((*x.shape[:-1], rest[-1]))


def _keep_for_backward(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
    ctx.in_features = inputs[0].shape[-1]
    ctx.save_for_backward(inputs[1])


def _backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
    wants_x, wants_bias = ctx.needs_input_grad[0], ctx.needs_input_grad[2]
    of_x = torch.ops.watersic.linear_backward(gradient, *ctx.saved_tensors, ctx.in_features) if wants_x else None
    of_bias = gradient.reshape(-1, gradient.shape[-1]).sum(0) if wants_bias else None
    return of_x, None, of_bias, None


# `torch.library.custom_op` would add more to each call than a small layer takes.
_LIBRARY = torch.library.Library("watersic", "DEF")
_LIBRARY.define("linear(Tensor x, Tensor handle, Tensor? bias, SymInt out_features) -> Tensor")
_LIBRARY.define("linear_backward(Tensor gradient, Tensor handle, SymInt in_features) -> Tensor")
for _name, _function in (("linear", _linear), ("linear_backward", _linear_backward)):
    _LIBRARY.impl(_name, _function, "CompositeExplicitAutograd")
    torch.library.register_fake(f"watersic::{_name}", _fake, lib=_LIBRARY)
torch.library.register_autograd("watersic::linear", _backward, setup_context=_keep_for_backward, lib=_LIBRARY)

linear = torch.ops.watersic.linear.default
