"""The short way for eager calls. torch's dispatcher takes longer than a small layer does."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, is_grad_enabled
from torch._C import (
    _are_functorch_transforms_active,
    _has_torch_function_unary,
    _is_any_autocast_enabled,
    _is_tracing,
    _len_torch_dispatch_stack,
)
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling

from .. import _native
from .._arrays import ensure_last_axis
from . import _cuda, _kernels
from ._openmp import follow_torch
from ._precision import activations


def is_plain(x: Tensor) -> bool:
    """Whether nothing records, traces or intercepts a call on `x`, as far as `x` decides that."""
    return not (
        is_dynamo_compiling()
        or type(x) is not Tensor
        or (x.requires_grad and is_grad_enabled())
        or _has_torch_function_unary(x)
        or _len_torch_dispatch_stack()
        or _are_functorch_transforms_active()
        or _is_tracing()
        or _is_any_autocast_enabled()
        or forward_ad._current_level >= 0
    )


class Shortcut:
    """Remembers the checks of one module's image, which has this layout."""

    def __init__(self, layout: Sequence[int], shape: tuple[int, int]) -> None:
        self.layout, self._shape = layout, shape
        # Takes `x`, the image and the bias. It gives None where `multiply` is needed.
        self.attempt: Callable[[Tensor, Tensor, Tensor | None], Any] = lambda *_: None

    def multiply(self, x: Tensor, data: Tensor, bias: Tensor | None) -> Any:
        """For a plain `x`, and a bias that needs no gradient."""
        if (y := self.attempt(x, data, bias)) is not None:
            return y
        ensure_last_axis("x", x.shape, self._shape[1])
        y = _kernels.multiply(x, data, bias, self._shape[0], self.layout)
        if self.layout:
            view, _, whole = _kernels.view_of(data, self.layout, self._shape, x)
            if whole is data:
                self.attempt = partial(view.try_linear, _torch(_cuda.DENSE_TOKENS - 1))
        elif _kernels.bytes_of(_kernels.Image(data, ())) is data:
            self.attempt = partial(_try_on_cpu, _torch(sys.maxsize), (data.data_ptr(), data.nbytes, self._shape))
        return y


def _torch(most_tokens: int) -> _native.Torch:
    return _native.Torch((torch.float32, torch.float16, torch.bfloat16), _cuda.current_stream, most_tokens)


def _try_on_cpu(own: _native.Torch, image: Any, x: Tensor, data: Tensor, bias: Tensor | None) -> Any:
    follow_torch()
    return _native.cpu_try_linear(own, image, activations(), x, data, bias)
