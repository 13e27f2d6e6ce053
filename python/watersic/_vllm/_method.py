"""The life of one layer's weights in vLLM: creation, loading, reloading and use."""

import weakref
from typing import Any

import torch
from vllm.model_executor.layers.linear import LinearMethodBase

from .._arrays import shape_of
from .._native import PackedLayer
from ..torch._eager import is_plain
from . import _handles, _shards
from ._dummy import dummy_layer
from ._fused import Fused, Piece, fuse
from ._loading import Loading, sliced, weight_beside


class PackedMethod(LinearMethodBase):
    """Keeps all the weights of one layer in its parameter `weight`, which vLLM may offload, free and fill again.

    `bits` and `codebook` are the folder's own account of the layer. They serve until its weights arrive.
    """

    def __init__(self, name: str, bits: float, codebook: str) -> None:
        self.name, self.bits, self.codebook = name, bits, codebook
        self.pieces: dict[int, Piece] = {}
        self.fused: Fused | None = None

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
        self.loading = Loading(self.name)
        self.dtype, self.in_features = params_dtype, input_size
        self.columns = _shards.share(layer, input_size, input_size_per_partition)
        self.shards = _shards.output_shards(layer, self.name, output_partition_sizes)

        size = int(sum(output_partition_sizes) * input_size_per_partition * self.bits / 8) + len(self.shards)
        layer.register_parameter("weight", self.loading.placeholder(size, self.load))
        self.device, self.out_features = layer.weight.device, sum(output_partition_sizes)
        self._layer = weakref.ref(layer)
        self.multiplier, self.finder = (_handles.handle_of(one, self.device) for one in (self._multiply, self._look_up))

    def load(self, param: torch.Tensor, loaded_weight: torch.Tensor, shard_id: _shards.ShardId = None) -> None:
        """Takes a whole tensor of the checkpoint, packed or dense, and keeps this rank's share of it."""
        indices = _shards.projections(shard_id, len(self.shards))
        if param.is_meta:
            # A reload tries each tensor on a meta parameter first, and counts what is copied to see when all are in.
            for index in indices:
                share = param.data.tensor_split(len(self.shards))[index]
                share.copy_(share)
            return

        source = self.loading.parse(loaded_weight)
        found = list(shape_of([source]) if isinstance(source, PackedLayer) else source.shape)
        expected = [sum(self.shards[index].out_features for index in indices), self.in_features]
        if found != expected:
            raise ValueError(f"`{self.name}` needs weights of shape {expected}, but the checkpoint has {found}")
        first_row = 0
        for index in indices:
            shard = self.shards[index]
            self.pieces[index] = self._cut(source, range(first_row + shard.rows.start, first_row + shard.rows.stop))
            first_row += shard.out_features
        if len(self.pieces) == len(self.shards):
            self._install(param)

    def _cut(self, source: "PackedLayer | torch.Tensor", rows: range) -> Piece:
        columns = self.columns
        if not rows:
            return None
        if not isinstance(source, PackedLayer):
            block = source[rows.start : rows.stop, columns.start : columns.stop]
            return block.to("cpu", self.dtype, copy=True, memory_format=torch.contiguous_format)
        return sliced(source, rows, columns)

    def _install(self, param: torch.Tensor) -> None:
        pieces = [(self.pieces.pop(index), shard.padding) for index, shard in enumerate(self.shards)]
        fused, data = fuse(pieces, len(self.columns), self.dtype, self.device)
        self.loading.install(param, data, fused)
        self.fused = fused

    def process_weights_after_loading(self, layer: Any) -> None:
        if self.fused is None and self.loading.is_dummy:
            for index, shard in enumerate(self.shards):
                shape = len(shard.rows), len(self.columns)
                self.pieces[index] = dummy_layer(*shape, self.bits, self.codebook) if shard.rows else None
            self._install(layer.weight)
        # vLLM does not look for missing weights in a quantized model.
        if self.fused is None or self.pieces:
            found, count = len(self.pieces), len(self.shards)
            raise ValueError(f"the checkpoint has only {found} of the {count} weight tensors of `{self.name}`")
        self.loading.finish(self.fused)

    def tie_weights(self, layer: Any, embed_tokens: Any) -> Any:
        if not isinstance(embed_tokens.quant_method, PackedMethod):
            raise ValueError(f"`{self.name}` is tied to the embeddings, but `dense_modules` does not list it")
        layer.weight, layer.quant_method = embed_tokens.weight, embed_tokens.quant_method
        return layer

    def apply(self, layer: Any, x: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
        if is_plain(x):
            return self._loaded().multiply(x, layer.weight, bias)
        return _handles.linear(self.multiplier, x, bias, self.out_features)

    def _multiply(self, x: torch.Tensor, bias: torch.Tensor | None, *_: object) -> torch.Tensor:
        return self._loaded().multiply(x, weight_beside(self._layer(), "weight", x), bias)

    def embedding(self, layer: Any, ids: torch.Tensor) -> torch.Tensor:
        return _handles.embedding(self.finder, ids, len(self.columns), self.dtype)

    def _look_up(self, ids: torch.Tensor, *_: object) -> torch.Tensor:
        return self._loaded().look_up(ids, weight_beside(self._layer(), "weight", ids))

    def _loaded(self) -> Fused:
        if self.fused is None:
            raise RuntimeError(f"`{self.name}` has no weights yet")
        return self.fused
