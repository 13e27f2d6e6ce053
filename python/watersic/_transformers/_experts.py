"""Takes the place of one of transformers' modules of experts."""

from collections.abc import Mapping
from typing import Any

import torch

from .._experts import Expert
from .._native import PackedLayer
from ..torch._experts import PackedExperts
from ..torch._stored import expand_layer
from ._stacked import SPELLINGS, Stacked


class Experts(PackedExperts):
    """It keeps the module's stacked biases as parameters, so that they load and save as they did."""

    def __init__(self, name: str, module: Any, layers: Mapping[str, PackedLayer]) -> None:
        """`layers` are named from the expert's number on."""
        stacked = Stacked(module)
        members = next((members for members in SPELLINGS if f"0.{members[2]}" in layers), SPELLINGS[0])
        activation = stacked.activation()
        if activation is None:
            raise ValueError(f"`{name}` is packed, but the kernels lack the activation of a {type(module).__name__}")

        def layer(number: int, kind: Any) -> PackedLayer:
            key, expected = f"{number}.{stacked.member(members, kind)}", stacked.matrix(stacked.stack(kind), 0, kind)
            if key not in layers:
                raise ValueError(f"the checkpoint has no packed layer `{name}.{key}`, but `packed_experts` lists it")
            found = [layers[key].out_features, layers[key].in_features]
            if found != list(expected.shape):
                needed = list(expected.shape)
                raise ValueError(f"the packed layer `{name}.{key}` has shape {found}, but the model needs {needed}")
            return layers[key]

        experts = [
            Expert(layer(number, "gate") if module.has_gate else None, layer(number, "up"), layer(number, "down"))
            for number in range(stacked.count)
        ]
        super().__init__(experts, activation, members, module.down_proj.dtype, "meta")
        self.has_gate, self.has_bias, self.is_concatenated = module.has_gate, module.has_bias, module.is_concatenated
        for key, parameter in module.named_parameters(recurse=False):
            if key.endswith("_bias"):
                self.register_parameter(key, parameter)
        # It is no child, since its stacks stay empty until it is made dense.
        self._original = [module]

    def _biases(self, number: int) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        if not self.has_bias:
            return None, None
        own = Stacked(self)
        inner = torch.cat([bias for kind in own.kinds[:-1] if (bias := own.bias(number, kind)) is not None])
        return inner, own.bias(number, "down")

    def stacks(self) -> dict[str, torch.Tensor]:
        """The parameters that its layers take the place of, which are empty."""
        stacked = Stacked(self._original[0])
        return {stacked.stack_name(kind): stacked.stack(kind) for kind in stacked.kinds}

    def _offload(self, place: Any) -> None:
        # Offloaded biases can be read only during a call, so the image must be made then.
        super()._offload("disk" if self.has_bias else place)

    def dequantize(self) -> torch.nn.Module:
        """The module that this took the place of."""
        [module], device = self._original, self.packed.device
        stacked, layers = Stacked(module), iter(self.layers)
        stacks = {key: torch.empty_like(one, dtype=self._dtype, device=device) for key, one in self.stacks().items()}
        for number in range(stacked.count):
            for kind in stacked.kinds:
                matrix = stacked.matrix(stacks[stacked.stack_name(kind)], number, kind)
                matrix.copy_(expand_layer(next(layers), torch.float32))
        for key, values in (stacks | dict(self.named_parameters())).items():
            setattr(module, key, torch.nn.Parameter(values))
        return module.train(self.training)
