"""Which rows and columns of a checkpoint's tensors one rank of vLLM holds."""

from dataclasses import dataclass
from typing import Any

from vllm.model_executor.layers import linear
from vllm.model_executor.layers.vocab_parallel_embedding import VocabParallelEmbedding

ShardId = str | int | tuple[int, ...] | None

# A subclass with a loader of its own arranges its rows in some other way.
_KNOWN_LOADERS = (
    linear.ReplicatedLinear.weight_loader,
    linear.ColumnParallelLinear.weight_loader,
    linear.MergedColumnParallelLinear.weight_loader,
    linear.QKVParallelLinear.weight_loader,
    linear.RowParallelLinear.weight_loader,
    VocabParallelEmbedding.weight_loader,
)


@dataclass(frozen=True)
class Shard:
    """One rank's share of one projection, which has `out_features` rows in all. `padding` rows of zeros follow it."""

    out_features: int
    rows: range
    padding: int = 0


def can_shard(layer: Any) -> bool:
    return getattr(type(layer), "weight_loader", None) in _KNOWN_LOADERS


def output_shards(layer: Any, sizes: list[int]) -> list[Shard]:
    """A shard for each projection of a vLLM layer, given how many outputs of each this rank computes."""
    if isinstance(layer, VocabParallelEmbedding):
        rows = range(layer.shard_indices.org_vocab_start_index, layer.shard_indices.org_vocab_end_index)
        return [Shard(layer.org_vocab_size, rows, sizes[0] - len(rows))]
    if isinstance(layer, linear.QKVParallelLinear):
        keys = layer.total_num_kv_heads
        totals = [layer.total_num_heads * layer.head_size, keys * layer.head_size, keys * layer.v_head_size]
    else:
        totals = getattr(layer, "output_sizes", [layer.output_size])
    shards = [Shard(total, share(layer, total, size)) for total, size in zip(totals, sizes, strict=True)]
    # A merged layer lists its padding as one more projection, which no checkpoint has.
    if isinstance(layer, linear.MergedColumnParallelLinear) and getattr(layer, "padding_size", None):
        *shards, last, padding = shards
        shards.append(Shard(last.out_features, last.rows, len(padding.rows)))
    return shards


def share(layer: Any, total: int, size: int) -> range:
    """This rank's `size` of `total`. With fewer shares than ranks, as with few key heads, neighbours get the same."""
    start = layer.tp_rank * (total // size) // layer.tp_size * size
    return range(start, start + size)


def projections(shard_id: ShardId, count: int) -> list[int]:
    """The projections that a tensor holds, one above the other, by vLLM's name for them."""
    if shard_id is None:
        return list(range(count))
    if isinstance(shard_id, tuple):
        return list(shard_id)
    return ["qkv".index(shard_id) if isinstance(shard_id, str) else shard_id]
