"""The vLLM plugin: a quantization method whose loader slices packed layers for each rank."""

from typing import Any, Self

import torch
from vllm.model_executor.layers.linear import LinearBase, LinearMethodBase, UnquantizedLinearMethod
from vllm.model_executor.layers.quantization import register_quantization_config
from vllm.model_executor.layers.quantization.base_config import QuantizationConfig, QuantizeMethodBase
from vllm.model_executor.layers.vocab_parallel_embedding import ParallelLMHead

from . import _config, _ops, _shards
from ._kernel import Part
from ._native import PackedLayer


def register() -> None:
    """vLLM calls this in each of its processes."""
    register_quantization_config(_config.METHOD)(WaterSICConfig)


class WaterSICConfig(QuantizationConfig):
    def __init__(self, dense_modules: list[str]) -> None:
        super().__init__()
        self.dense_modules = frozenset(dense_modules)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(_config.dense_modules(config))

    @classmethod
    def get_name(cls) -> str:
        return _config.METHOD

    @classmethod
    def get_supported_act_dtypes(cls) -> list[torch.dtype]:
        return [torch.bfloat16, torch.float16, torch.float32]

    @classmethod
    def get_min_capability(cls) -> int:
        return 80

    @staticmethod
    def get_config_filenames() -> list[str]:
        return []

    def get_quant_method(self, layer: torch.nn.Module, prefix: str) -> QuantizeMethodBase | None:
        if not isinstance(layer, LinearBase | ParallelLMHead):
            return None
        parent, dot, name = prefix.rpartition(".")
        members = {parent + dot + member for member in self.packed_modules_mapping.get(name, [name])}
        if not members <= self.dense_modules:
            return PackedMethod()
        return UnquantizedLinearMethod() if isinstance(layer, LinearBase) else None


class PackedMethod(LinearMethodBase):
    """The weights of one vLLM layer. Each projection in it has its own widths and scales, so each stays a part."""

    def create_weights(
        self,
        layer: Any,
        input_size_per_partition: int,
        output_partition_sizes: list[int],
        input_size: int,
        output_size: int,
        params_dtype: torch.dtype,
        **_: object,
    ) -> None:
        self.name, self.dtype, self.in_features = layer.prefix, params_dtype, input_size
        self.out_features = sum(output_partition_sizes)
        self.columns = _shards.share(layer, input_size, input_size_per_partition)
        self.shards = _shards.output_shards(layer, output_partition_sizes)
        self.parts: dict[int, list[Part]] = {}
        self.binding: _ops.Binding | None = None
        handle = torch.nn.Parameter(_ops.new_handle(), requires_grad=False)
        handle.weight_loader = self.load
        self.device = handle.device
        layer.register_parameter("weight", handle)

    def load(self, _: torch.Tensor, tensor: torch.Tensor, shard_id: str | int | tuple[int, ...] | None = None) -> None:
        """Takes a whole tensor of the checkpoint, packed or dense, and keeps this rank's share of it."""
        if self.binding is not None:
            raise RuntimeError(f"`{self.name}` is packed, and cannot be given new weights once it is loaded")
        source = self._parse(tensor)
        indices = _shards.projections(shard_id, len(self.shards))
        found = [source.out_features, source.in_features] if isinstance(source, PackedLayer) else list(source.shape)
        expected = [sum(self.shards[index].out_features for index in indices), self.in_features]
        if found != expected:
            raise ValueError(f"`{self.name}` needs weights of shape {expected}, but the checkpoint has {found}")
        first_row = 0
        for index in indices:
            shard = self.shards[index]
            rows = range(first_row + shard.rows.start, first_row + shard.rows.stop)
            self.parts[index] = [self._cut(source, rows)] if rows else []
            if shard.padding:
                zeros = torch.zeros(shard.padding, len(self.columns), dtype=self.dtype, device=self.device)
                self.parts[index].append(Part.dense(zeros))
            first_row += shard.out_features

    def _parse(self, tensor: torch.Tensor) -> "PackedLayer | torch.Tensor":
        if tensor.dtype != torch.uint8:
            return tensor
        try:
            return PackedLayer.from_bytes(tensor.numpy(force=True))
        except (ValueError, RuntimeError) as error:
            raise type(error)(f"`{self.name}`: {error}") from None

    def _cut(self, source: "PackedLayer | torch.Tensor", rows: range) -> Part:
        columns = self.columns
        if not isinstance(source, PackedLayer):
            block = source[rows.start : rows.stop, columns.start : columns.stop]
            return Part.dense(block.to(self.device, self.dtype, copy=True, memory_format=torch.contiguous_format))
        if len(rows) < source.out_features:
            source = source.slice_outputs(rows.start, rows.stop)
        if len(columns) < source.in_features:
            source = source.slice_inputs(columns.start, columns.stop)
        return Part.packed(source, self.device)

    def process_weights_after_loading(self, layer: Any) -> None:
        # vLLM does not look for missing weights in a quantized model.
        if len(self.parts) < len(self.shards):
            found, count = len(self.parts), len(self.shards)
            raise ValueError(f"the checkpoint has only {found} of the {count} weight tensors of `{self.name}`")
        self.binding = _ops.Binding(layer.weight, [part for _, parts in sorted(self.parts.items()) for part in parts])

    def tie_weights(self, layer: Any, embed_tokens: Any) -> None:
        raise ValueError(f"`{self.name}` is tied to the embeddings, but `dense_modules` does not list it")

    def apply(self, layer: Any, x: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
        return _ops.linear(x, layer.weight, bias, self.out_features)
