"""A mixture of experts as a module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.nn import functional

from .._arrays import ensure_last_axis
from .._experts import Activation, Expert
from . import _kernels, _ops
from ._activation import activate
from ._kernels import Image
from ._module import Device, PackedModule
from ._stored import Stored, expand_layer

MEMBERS = ("gate_proj", "up_proj", "down_proj")


class PackedExperts(PackedModule):
    """A subclass keeps the biases. `members` is what a state dict calls each expert's gate, up and down."""

    def __init__(
        self,
        experts: Sequence[Expert],
        activation: Activation,
        members: Sequence[str],
        dtype: torch.dtype | None,
        device: Device,
    ) -> None:
        if len({expert.gate is None for expert in experts}) != 1:
            raise ValueError("a set needs one or more experts, and either all have a gate or none has")
        named = {
            f"{number}.{member}.weight": layer
            for number, expert in enumerate(experts)
            for member, layer in zip(members, expert[:3], strict=True)
            if layer is not None
        }
        super().__init__(Stored(list(named.values()), list(named)), dtype, device)
        self.num_experts, self.features, self.activation = len(experts), experts[0].up.in_features, activation

    def _biases(self, number: int) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        raise NotImplementedError

    def _expert(self, number: int) -> Expert:
        each = len(self.layers) // self.num_experts
        *gate, up, down = self.layers[number * each : (number + 1) * each]
        return Expert(gate[0] if gate else None, up, down, *self._biases(number))

    def _repack(self, device: torch.device) -> Image:
        experts = [self._expert(number) for number in range(self.num_experts)]
        return _kernels.repack_experts(experts, self.activation, device)

    def forward(self, x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """The weighted sum of each token's experts. `x` is [..., features], and the others are [..., chosen].

        An id that is no expert's, such as -1, adds nothing.
        """
        ensure_last_axis("x", x.shape, self.features)
        if x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type):
            x = x.to(torch.get_autocast_dtype(x.device.type))
        if torch.is_grad_enabled() and (x.requires_grad or weights.requires_grad):
            return _WithGradients.apply(self, x, ids, weights)
        return _ops.experts(x, ids, weights, *self._image())

    def _dense_output(self, number: int, x: torch.Tensor) -> torch.Tensor:
        expert, biases = self._expert(number), self._biases(number)
        inner = [expand_layer(layer, x.dtype).to(x.device) for layer in (expert.gate, expert.up) if layer is not None]
        inner_bias, down_bias = (None if bias is None else bias.detach().to(x) for bias in biases)
        outputs = functional.linear(x, torch.cat(inner), inner_bias).chunk(len(inner), -1)
        down = expand_layer(expert.down, x.dtype).to(x.device)
        return functional.linear(activate(self.activation, outputs), down, down_bias)

    def extra_repr(self) -> str:
        weights = sum(layer.out_features * layer.in_features for layer in self.layers)
        sizes = f"{self.num_experts}, features={self.features}, intermediate={self.layers[0].out_features}"
        return f"{sizes}, activation={self.activation}, bits={8 * self._stored_bytes() / weights:.2f}"


class Experts(PackedExperts):
    """Experts of one shape. Gradients reach the input and the router's weights, by expanding each chosen expert.

    A state dict has `0.gate_proj.weight` and so on. The biases are part of the weights, and cannot be trained.
    """

    def __init__(self, experts: Sequence[Expert], activation: Activation = "silu", *, device: Device = None) -> None:
        super().__init__(experts, activation, MEMBERS, None, device)
        self._own_biases = [(_copy(expert.inner_bias), _copy(expert.down_bias)) for expert in experts]
        self._place(self.packed.device)

    def _biases(self, number: int) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        return self._own_biases[number]


def _copy(bias: Any) -> torch.Tensor | None:
    return None if bias is None else torch.as_tensor(bias, device="cpu").detach().clone()


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, module: PackedExperts, x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor) -> Any:
        ctx.module = module
        ctx.save_for_backward(x, ids, weights)
        return _ops.experts(x, ids, weights, *module._image())

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> Any:
        x, ids, weights = (tensor.detach().reshape(-1, tensor.shape[-1]) for tensor in ctx.saved_tensors)
        gradient, of_x, of_weights = gradient.reshape(x.shape), torch.zeros_like(x), torch.zeros_like(weights)
        for number in ids[(ids >= 0) & (ids < ctx.module.num_experts)].unique().tolist():
            tokens, choices = (ids == number).nonzero(as_tuple=True)
            rows, shares = x[tokens].requires_grad_(), weights[tokens, choices].requires_grad_()
            with torch.enable_grad():
                output = (ctx.module._dense_output(number, rows) * shares[:, None]).to(gradient.dtype)
            of_rows, of_weights[tokens, choices] = torch.autograd.grad(output, (rows, shares), gradient[tokens])
            of_x.index_add_(0, tokens, of_rows)
        return None, of_x.view(ctx.saved_tensors[0].shape), None, of_weights.view(ctx.saved_tensors[2].shape)
