"""The life of one layer's weights in vLLM: creation, loading, reloading and use."""

import itertools
import weakref
from typing import Any

import torch
from vllm.model_executor.layers.linear import LinearMethodBase, UnquantizedLinearMethod
from vllm.model_executor.layers.vocab_parallel_embedding import UnquantizedEmbeddingMethod

from .._native import PackedLayer
from ..torch._eager import is_plain
from . import _handles, _shards, is_a
from ._dummy import dummy_layer
from ._fused import Fused, Piece, Reordered, fuse
from ._loading import Loading, run_of, sliced, weight_beside


class PackedMethod(LinearMethodBase):
    """Keeps all the weights of one layer in its parameter `weight`, which vLLM may offload, free and fill again.

    `bits` and `codebook` are the folder's own account of the layer. They serve until its weights arrive.
    """

    def __init__(self, name: str, bits: float, codebook: str) -> None:
        self.name, self.bits, self.codebook = name, bits, codebook
        self.pieces: dict[int, Piece] = {}
        self.fused: Fused | None = None
        self.may_be_absent = False

    def create_weights(
        self,
        layer: Any,
        input_size_per_partition: int,
        output_partition_sizes: list[int],
        input_size: int,
        output_size: int,
        params_dtype: torch.dtype,
        **extra: Any,
    ) -> None:
        self._arguments = (input_size_per_partition, output_partition_sizes, input_size, output_size, params_dtype)
        self.loading = Loading(self.name)
        self.dtype, self.in_features = params_dtype, input_size
        self.columns = _shards.share(layer, input_size, input_size_per_partition)
        self.shards = _shards.output_shards(layer, output_partition_sizes)

        size = int(sum(output_partition_sizes) * input_size_per_partition * self.bits / 8) + len(self.shards)
        layer.register_parameter("weight", self.loading.placeholder(size, self.load))
        self.device, self.out_features = layer.weight.device, sum(output_partition_sizes)
        self._layer, self._weight = weakref.ref(layer), weakref.ref(layer.weight)
        self.multiplier, self.finder = (_handles.handle_of(one, self.device) for one in (self._multiply, self._look_up))

    @staticmethod
    def made(layer: Any, weight: torch.Tensor) -> bool:
        """Whether `weight` is the one that a method of ours made for `layer`."""
        method = vars(layer).get("quant_method")
        return isinstance(method, PackedMethod) and method._layer() is layer and method._weight() is weight

    def loads(self, weight: Any) -> bool:
        """Model code may put a loader of its own in the place of ours."""
        return bool(getattr(weight, "weight_loader", None) == self.load)

    def take_over(self, table: Any) -> None:
        """Takes the place of the dense method of an embedding or a head that has no weights yet."""
        (rows, features), dtype, device = table.weight.shape, table.weight.dtype, table.weight.device
        del table.weight
        with device:
            self.create_weights(table, features, [rows], features, table.num_embeddings_padded, dtype)
        table.quant_method = self

    def give_up(self, layer: Any) -> None:
        """Makes the layer as it would have been without a method."""
        loader = layer.weight_loader if self.loads(layer.weight) else layer.weight.weight_loader
        dense = UnquantizedLinearMethod() if is_a(layer, "LinearBase") else UnquantizedEmbeddingMethod()
        del layer.weight
        with self.device:
            dense.create_weights(layer, *self._arguments, weight_loader=loader)
        layer.quant_method = dense

    def load(self, param: torch.Tensor, loaded_weight: torch.Tensor, shard_id: _shards.ShardId = None) -> None:
        """Takes a whole tensor of the checkpoint, packed or dense, and keeps this rank's share of it."""
        indices = _shards.projections(shard_id, len(self.shards))
        if param.is_meta:
            # A reload tries each tensor on a meta parameter first, and counts what is copied to see when all are in.
            for index in indices:
                share = param.data.tensor_split(len(self.shards))[index]
                share.copy_(share)
            return

        packed, shards = self.loading.parse(loaded_weight), [self.shards[index] for index in indices]
        found = list(loaded_weight.shape) if packed is None else [len(packed[1]), packed[0].in_features]
        expected = [sum(shard.out_features for shard in shards), self.in_features]
        if found != expected:
            raise ValueError(f"`{self.name}` needs weights of shape {expected}, but the checkpoint has {found}")
        firsts = itertools.accumulate((shard.out_features for shard in shards), initial=0)
        own = [slice(first + one.rows.start, first + one.rows.stop) for first, one in zip(firsts, shards, strict=False)]

        pieces = None if packed is None else self._packed_pieces(packed[0], [packed[1][rows] for rows in own])
        if pieces is None:
            blocks = (loaded_weight[rows, self.columns.start : self.columns.stop] for rows in own)
            pieces = [torch.empty(one.shape, dtype=self.dtype, device="cpu").copy_(one) for one in blocks]
        self.pieces.update(zip(indices, pieces, strict=True))
        if len(self.pieces) == len(self.shards):
            self._install(param)

    def _packed_pieces(self, layer: PackedLayer, wanted: list[torch.Tensor]) -> list[Piece] | None:
        """A piece for each list of rows, unless they are scattered over the layer."""
        runs = [run_of(rows) for rows in wanted]
        if None not in runs:
            return [sliced(layer, run, self.columns) if run else None for run in runs]
        rows = torch.cat(wanted)
        run = run_of(rows.sort().values)
        if run is None or is_a(self._layer(), "VocabParallelEmbedding"):
            return None
        return [Reordered(sliced(layer, run, self.columns), rows - run.start), *[None] * (len(wanted) - 1)]

    def _install(self, param: torch.Tensor) -> None:
        pieces = [(self.pieces.pop(index), shard.padding) for index, shard in enumerate(self.shards)]
        fused, data = fuse(pieces, len(self.columns), self.dtype, self.device)
        if fused.packed_rows and is_a(self._layer(), "VocabParallelEmbedding"):
            data = fused.as_table(data)
        self.loading.install(param, data, fused)
        self.fused = fused

    def process_weights_after_loading(self, layer: Any) -> None:
        # An embedding model or a classifier builds its family's head, and then puts it away on the meta device.
        if self.fused is None and (self.may_be_absent or layer.weight.is_meta):
            return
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
