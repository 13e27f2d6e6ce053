"""A mixture of experts as a module."""

from collections.abc import Sequence
from typing import Any

import torch

from .._arrays import ensure_last_axis
from .._experts import Activation, Expert
from . import _kernels, _ops
from ._activation import activate
from ._kernels import Image
from ._module import Device, PackedModule
from ._stored import Stored

MEMBERS = ("gate_proj", "up_proj", "down_proj")


class PackedExperts(PackedModule):
    """A subclass keeps the biases, as parameters. `members` is what a state dict calls an expert's gate, up and down.

    The image holds a copy of the biases, and is made again when they change.
    """

    # The biases as they were for the latest image, and what tells cheaply that they are still so.
    _imaged_biases: tuple[torch.Tensor, ...] = ()
    _bias_marks: tuple[object, ...] = ()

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
        self._imaged_biases = tuple(bias.detach().to("cpu", copy=True) for bias in self._parameters.values())
        return _kernels.repack_experts(experts, self.activation, device)

    def _follow_biases(self, *, trusts_marks: bool) -> None:
        biases = self._parameters.values()
        marks = tuple((bias.data_ptr(), None if bias.is_inference() else bias._version) for bias in biases)
        if (trusts_marks and marks == self._bias_marks) or not self._has_image() or any(one.is_meta for one in biases):
            return
        pairs = zip(biases, self._imaged_biases, strict=False)
        if not all(torch.equal(bias.detach().cpu().float(), imaged.float()) for bias, imaged in pairs):
            self._replace_layers(self.layers, self.packed.device)
        self._bias_marks = marks

    def _save_to_state_dict(self, *args: Any) -> None:
        self._follow_biases(trusts_marks=False)
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._follow_biases(trusts_marks=False)

    def forward(self, x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """The weighted sum of each token's experts. `x` is [..., features], and the others are [..., chosen].

        An id that is no expert's, such as -1, adds nothing.
        """
        ensure_last_axis("x", x.shape, self.features)
        if x.device.type in ("cpu", "cuda") and torch.is_autocast_enabled(x.device.type):
            x = x.to(torch.get_autocast_dtype(x.device.type))
        if self._parameters and not torch.compiler.is_compiling():
            self._follow_biases(trusts_marks=True)
        trained = [bias for bias in self._parameters.values() if bias.requires_grad]
        if torch.is_grad_enabled() and (x.requires_grad or weights.requires_grad or trained):
            return _WithGradients.apply(self, x, ids, weights, *trained)
        return _ops.experts(x, ids, weights, *self._image())

    def _bias_rows(self, half: int, groups: Sequence[tuple[int, int]]) -> torch.Tensor | None:
        """The bias of one half for each row of the groups, each of which is an expert and a number of rows."""
        biases = [self._biases(number)[half] for number, _ in groups] if self._parameters else [None]
        parts = [bias.expand(rows, -1) for bias, (_, rows) in zip(biases, groups, strict=False) if bias is not None]
        return torch.cat(parts) if parts else None

    def extra_repr(self) -> str:
        weights = sum(layer.out_features * layer.in_features for layer in self.layers)
        sizes = f"{self.num_experts}, features={self.features}, intermediate={self.layers[0].out_features}"
        return f"{sizes}, activation={self.activation}, bits={8 * self._stored_bytes() / weights:.2f}"


class Experts(PackedExperts):
    """Experts of one shape. Gradients reach the input and the router's weights.

    A state dict has `0.gate_proj.weight` and so on. Any biases are the parameters `inner_bias` and `down_bias`, with
    a row for each expert. They are frozen at first.
    """

    def __init__(self, experts: Sequence[Expert], activation: Activation = "silu", *, device: Device = None) -> None:
        super().__init__(experts, activation, MEMBERS, None, device)
        home = "cpu" if self.packed.is_meta else self.packed.device
        for key in ("inner_bias", "down_bias"):
            if (stack := _stacked([getattr(expert, key) for expert in experts])) is not None:
                self.register_parameter(key, torch.nn.Parameter(stack.to(home), requires_grad=False))
        self._place(self.packed.device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.1 pickled the biases apart, for each expert.
        for key, biases in zip(
            ("inner_bias", "down_bias"), zip(*state.pop("_own_biases", ()), strict=True), strict=False
        ):
            if (stack := _stacked(biases)) is not None:
                state["_parameters"][key] = torch.nn.Parameter(stack, requires_grad=False)
        super().__setstate__(state)

    def _biases(self, number: int) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        inner, down = (self._parameters.get(key) for key in ("inner_bias", "down_bias"))
        return None if inner is None else inner[number], None if down is None else down[number]


def _stacked(biases: Sequence[Any]) -> torch.Tensor | None:
    rows = [None if bias is None else torch.as_tensor(bias, device="cpu").detach().float() for bias in biases]
    given = [row for row in rows if row is not None]
    if len({row.shape for row in given}) > 1:
        raise ValueError("the experts' biases have different shapes")
    return torch.stack([torch.zeros_like(given[0]) if row is None else row for row in rows]) if given else None


class _WithGradients(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, module: PackedExperts, x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor, *biases: Any
    ) -> Any:
        ctx.module, ctx.biases = module, biases
        ctx.save_for_backward(x, ids, weights)
        return _ops.experts(x, ids, weights, *module._image())

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> Any:
        if torch.is_grad_enabled():
            raise NotImplementedError("packed experts have no second derivative: make them dense first")
        # Under checkpointing these can be unpacked only once.
        saved = ctx.saved_tensors
        x, ids, weights = (tensor.detach().reshape(-1, tensor.shape[-1]) for tensor in saved)
        module, of_x, of_weights = ctx.module, x.new_zeros(x.shape, dtype=torch.float32), weights.new_zeros(ids.numel())
        of_biases: Sequence[torch.Tensor | None] = [None] * len(ctx.biases)
        # The pairs of a token and a choice, by expert.
        numbers, pairs = ids.flatten().sort(stable=True)
        is_expert = (numbers >= 0) & (numbers < module.num_experts)
        pairs, counted = pairs[is_expert], numbers[is_expert].unique_consecutive(return_counts=True)
        if groups := list(zip(*(one.tolist() for one in counted), strict=True)):
            tokens, inner_layers = pairs // ids.shape[1], len(module.layers) // module.num_experts - 1
            width = module.layers[0].out_features
            shapes = (inner_layers * width, module.features), (module.features, width)
            halves, upstream = _kernels.Halves(module._image(), shapes, groups), gradient.reshape(x.shape)[tokens]
            inner, shares = halves.multiply(0, x[tokens]).requires_grad_(), weights.flatten()[pairs].requires_grad_()
            of_hidden = halves.multiply(1, upstream, is_transposed=True)
            with torch.enable_grad():
                inner_bias, down_bias = module._bias_rows(0, groups), module._bias_rows(1, groups)
                outputs = inner if inner_bias is None else inner + inner_bias.to(inner)
                # What each pair adds to the loss, to first order, and short of its share.
                terms = _row_products(activate(module.activation, outputs.chunk(inner_layers, -1)), of_hidden)
                terms = terms if down_bias is None else terms + _row_products(down_bias.to(upstream), upstream)
                loss = _row_products(terms, shares)
            of_inner, of_weights[pairs], *of_biases = torch.autograd.grad(loss, (inner, shares, *ctx.biases))
            of_x.index_add_(0, tokens, halves.multiply(0, of_inner, is_transposed=True).float())
        x, _, weights = saved
        return None, of_x.to(x.dtype).view(x.shape), None, of_weights.view(weights.shape), *of_biases


def _row_products(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
    return (a.float() * b.float()).sum(-1)
