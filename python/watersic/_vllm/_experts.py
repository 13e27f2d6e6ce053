"""vLLM's routed experts. A rank keeps its own experts whole, or a slice of the intermediate channels of each."""

import math
from typing import Any

import torch
from vllm.config import get_current_vllm_config_or_none
from vllm.model_executor.layers.fused_moe.fused_moe_method_base import FusedMoEMethodBase

from .._experts import Activation, ClampedSilu, Expert
from .._native import PackedLayer
from ..torch import _kernels
from . import _handles
from ._dummy import dummy_layer
from ._loading import Loading, run_of, sliced, weight_beside

_PLAIN: dict[str, Activation] = {"silu": "silu", "gelu": "gelu", "gelu_tanh": "gelu_tanh", "relu2": "relu2"}
_GPT_OSS = ClampedSilu(1.702, 7.0, 1.0)


class ExpertsMethod(FusedMoEMethodBase):
    """The image is the parameter `w13_weight`. `w2_weight` is there for the loader to find, and holds nothing."""

    def __init__(self, layer: Any, name: str, bits: float, codebook: str) -> None:
        super().__init__(layer.moe_config)
        self.name, self.bits, self.codebook = name, bits, codebook
        self.activation = activation_of(layer) or "silu"
        self.weighs_input = bool(layer.apply_router_weight_on_input)
        parallel = self.moe.moe_parallel_config
        if parallel.use_all2all_kernels and not parallel.use_ag_rs_all2all_kernels:
            raise NotImplementedError(
                f"watersic cannot run `{name}` with the all-to-all backend `{parallel.all2all_backend}`: "
                "use --all2all-backend allgather_reducescatter"
            )
        lora = getattr(get_current_vllm_config_or_none(), "lora_config", None)
        if lora is not None and lora.target_modules is None:
            advice = "name the other layers with --lora-target-modules"
            raise NotImplementedError(f"watersic cannot put LoRA on the experts of `{name}`: {advice}")
        # By local expert, and by vLLM's name for the layer.
        self.pieces: dict[tuple[int, str], PackedLayer] = {}
        self.layout: tuple[int, ...] | None = None

    def create_weights(
        self,
        layer: Any,
        num_experts: int,
        hidden_size: int,
        intermediate_size_per_partition: int,
        params_dtype: torch.dtype,
        **extra: Any,
    ) -> None:
        self.loading, self.count, self.features = Loading(self.name), num_experts, hidden_size
        self.local_id = layer._map_global_expert_id_to_local_expert_id
        self.shards = ("w1", "w3", "w2") if self.moe.is_act_and_mul else ("w1", "w2")
        share = intermediate_size_per_partition
        self.intermediate = share * self.moe.tp_size
        self.channels = range(self.moe.tp_rank * share, (self.moe.tp_rank + 1) * share)

        slots = num_experts * len(self.shards)
        layer.register_parameter(
            "w13_weight", self.loading.placeholder(int(slots * share * hidden_size * self.bits / 8), self.load)
        )
        layer.register_parameter("w2_weight", self.loading.placeholder(num_experts, self.load))
        self.device = layer.w13_weight.device
        sizes = {"w13_bias": (len(self.shards) - 1) * share, "w2_bias": hidden_size}
        for key, size in sizes.items() if self.moe.has_bias else ():
            bias = torch.nn.Parameter(torch.zeros(num_experts, size, dtype=params_dtype), requires_grad=False)
            bias.weight_loader = extra["weight_loader"]
            layer.register_parameter(key, bias)
        self._layer = [layer]
        self.handle = _handles.handle_of(self._mix, self.device)

    def load(
        self,
        param: torch.Tensor,
        loaded_weight: torch.Tensor,
        weight_name: str,
        shard_id: str,
        expert_id: int,
        **_: Any,
    ) -> bool:
        """Takes a layer of the checkpoint, and says whether this rank has a share of it."""
        number = self.local_id(expert_id)
        if number < 0:
            return False
        if param.is_meta:
            # A reload tries each tensor on a meta parameter first, and counts what is copied to see when all are in.
            own = ("w2",) if shard_id == "w2" else self.shards[:-1]
            share = param.data.tensor_split(self.count * len(own))[number * len(own) + own.index(shard_id)]
            share.copy_(share)
            return True

        (source, rows), whole = self.loading.parse(loaded_weight) or (None, None), range(self.features)
        expected = [self.features, self.intermediate] if shard_id == "w2" else [self.intermediate, self.features]
        run = None if rows is None else run_of(rows)
        if source is None or run is None or [len(run), source.in_features] != expected:
            raise ValueError(
                f"{shard_id} of expert {expert_id} of `{self.name}` is no packed layer of shape {expected}"
            )
        own_rows, columns = (whole, self.channels) if shard_id == "w2" else (self.channels, whole)
        self.pieces[number, shard_id] = sliced(source, run[own_rows.start : own_rows.stop], columns)
        # An image with biases must wait for them. Any other is made at once, which frees the host's memory.
        if len(self.pieces) == self.count * len(self.shards) and not self.moe.has_bias:
            self._install(*self._layer)
        return True

    def _install(self, layer: Any) -> None:
        def expert(number: int) -> Expert:
            *gate, up, down = (self.pieces.pop((number, shard)) for shard in self.shards)
            if not self.moe.has_bias:
                return Expert(gate[0] if gate else None, up, down)
            inner = layer.w13_bias[number]
            inner = inner.view(-1, 2).T.flatten() if self.moe.activation.value == "swigluoai" else inner
            # The ranks' outputs are added up.
            down_bias = layer.w2_bias[number] if self.moe.tp_rank == 0 else None
            return Expert(gate[0] if gate else None, up, down, inner, down_bias)

        experts = [expert(number) for number in range(self.count)]
        data, layout = _kernels.repack_experts(experts, self.activation, self.device)
        self.loading.install(layer.w13_weight, data, (len(data), tuple(layout)))
        self.layout = tuple(layout)

    def process_weights_after_loading(self, layer: Any) -> None:
        slots = [(number, shard) for number in range(self.count) for shard in self.shards]
        if self.layout is None and self.loading.is_dummy:
            shape = len(self.channels), self.features
            inner, down = (dummy_layer(*own, self.bits, self.codebook) for own in (shape, shape[::-1]))
            self.pieces = {slot: down if slot[1] == "w2" else inner for slot in slots}
        if len(self.pieces) == len(slots):
            self._install(layer)
        # vLLM does not look for missing weights in a quantized model.
        if self.layout is None or self.pieces:
            raise ValueError(f"the checkpoint has only {len(self.pieces)} of the {len(slots)} layers of `{self.name}`")
        self.loading.finish((len(layer.w13_weight), self.layout))

    def get_fused_moe_quant_config(self, layer: Any) -> None:
        return None

    def apply(self, layer: Any, x: torch.Tensor, topk_weights: torch.Tensor, topk_ids: torch.Tensor, **_: Any) -> Any:
        ids = topk_ids.view(torch.int32) if topk_ids.dtype == torch.uint32 else topk_ids
        if layer.expert_map is not None:
            ids = torch.where(ids < 0, -1, layer.expert_map[ids])
        return _handles.experts(self.handle, x, ids, topk_weights)

    def _mix(self, x: torch.Tensor, ids: torch.Tensor, shares: torch.Tensor) -> torch.Tensor:
        image = _kernels.Image(weight_beside(self._layer[0], "w13_weight", x), self.layout or ())
        if not self.weighs_input:
            return _kernels.mix(x, ids, shares, image)
        # Each choice is then a row of its own.
        rows = (x[:, None] * shares[..., None].to(x.dtype)).flatten(0, 1)
        y = _kernels.mix(rows, ids.reshape(-1, 1), shares.new_ones(len(rows), 1), image)
        return y if ids.shape[1] == 1 else y.view(*ids.shape, self.features).sum(1)


def activation_of(layer: Any) -> Activation | None:
    """None if the kernels lack it."""
    kind, limit = layer.activation.value, layer.swiglu_limit
    if kind == "swigluoai":
        return _GPT_OSS
    if kind == "swigluoai_uninterleave":
        return ClampedSilu(layer.swiglu_alpha or 1.0, limit or math.inf, layer.swiglu_beta or 0.0)
    if kind == "silu" and limit:
        return ClampedSilu(1.0, limit, 0.0)
    return _PLAIN.get(kind.removesuffix("_no_mul"))
