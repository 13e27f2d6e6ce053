"""Puts packed modules in the place of a model's own, and later their weights on the devices."""

from typing import Any

import torch
from transformers import pytorch_utils

from .._native import PackedLayer
from ..torch import Embedding, Linear
from ..torch._module import PackedModule
from ._checkpoint import Checkpoint
from ._experts import Experts
from ._stacked import is_stacked


class Conv1D(Linear):
    """Takes the place of GPT-2's `Conv1D`, whose `weight` is [K, N]. Its stored layer is [N, K] like any other."""

    @property
    def nf(self) -> int:
        return self.out_features

    @property
    def nx(self) -> int:
        return self.in_features

    def dequantize(self) -> torch.nn.Module:
        with torch.device("meta"):
            dense = pytorch_utils.Conv1D(self.nf, self.nx)
        dense.weight, dense.bias = torch.nn.Parameter(self._expand().contiguous()), self.bias
        return dense.train(self.training)

    def _dense_shape(self) -> tuple[int, int]:
        return self.nx, self.nf

    def _expand(self) -> torch.Tensor:
        return super()._expand().T


def is_plain_linear(module: Any) -> bool:
    """Whether its forward is known to do no more than that of `nn.Linear`."""
    return type(module) is torch.nn.Linear or type(module).__name__ == "FalconLinear"


def pack_modules(model: Any, checkpoint: Checkpoint) -> None:
    """Replaces every module whose weights are packed. The new ones are on the meta device, like the rest."""
    ties = _tied_modules(model)
    packed: dict[str, PackedModule] = {}
    for name, module in list(model.named_modules(remove_duplicate=False)):
        if is_stacked(module) and (listed := _find(model, name, checkpoint.experts)):
            stored_name, layers = checkpoint.experts[listed]
            packed[name] = Experts(stored_name, module, layers)
            packed[name]._stored_name = stored_name
            model.set_submodule(name, packed[name])
            continue
        stored = _find(model, name, checkpoint.layers)
        source = _find(model, ties.get(name, name), checkpoint.layers)
        if source is None:
            _ensure_dense(model, name, module, checkpoint, stored, ties)
            continue
        # transformers would leave a missing bias uninitialised, because the module is not an `nn.Linear`.
        if getattr(module, "bias", None) is not None and not _has_bias(model, name, checkpoint):
            raise ValueError(f"the model needs `{stored or name}.bias`, and the checkpoint has none")
        if stored != source and _find(model, f"{name}.weight", checkpoint.tensor_names):
            raise _cannot_be_tied(source)
        packed[name] = _replacement(source, module, checkpoint.layers[source])
        # For config.json, should the module be made dense.
        packed[name]._stored_name = checkpoint.stored_names.get(stored or name, name)
        model.set_submodule(name, packed[name])

    for name in packed.keys() & ties.keys():
        packed[name]._tie_to(packed[ties[name]])
    _forget_ties(model, {f"{name}.weight" for name in packed})


def place_modules(model: Any) -> None:
    """Repacks each layer for the device that transformers has moved its module to, unless it is offloaded."""
    places = getattr(model, "hf_device_map", {})
    for name, module in model.named_modules():
        if not isinstance(module, PackedModule):
            continue
        holders = [key for key in places if key == "" or f"{name}.packed.".startswith(f"{key}.")]
        place = str(places[max(holders, key=len)]) if holders else None
        if place == "disk":
            module._offload("disk")
        elif place == "cpu" and not module.packed.is_cpu:
            module._offload("cpu")
        else:
            module._place(module.packed.device)


def _spellings(model: Any, name: str) -> tuple[str, ...]:
    """A base model, such as AutoModel makes, has the modules of a whole one without their prefix."""
    prefix = f"{model.base_model_prefix}."
    return name, prefix + name, name.removeprefix(prefix)


def _find(model: Any, name: str, names: Any) -> str | None:
    return next((spelling for spelling in _spellings(model, name) if spelling in names), None)


def _has_bias(model: Any, name: str, checkpoint: Checkpoint) -> bool:
    key = f"{name}.bias"
    keys = key, model.all_tied_weights_keys.get(key, key)
    return any(_find(model, candidate, checkpoint.tensor_names) for candidate in keys)


def _tied_modules(model: Any) -> dict[str, str]:
    """For each module that takes its weights from another, that other."""
    ties = model.all_tied_weights_keys.items()
    pairs = [(target, source) for target, source in ties if target.endswith(".weight") and source.endswith(".weight")]
    return {target.removesuffix(".weight"): source.removesuffix(".weight") for target, source in pairs}


def _forget_ties(model: Any, keys: set[str]) -> None:
    """`tie_weights` would look for parameters under these keys. The packed modules stay tied by themselves."""
    for prefix, part in model.named_modules():
        if not hasattr(part, "all_tied_weights_keys"):
            continue
        own = {key.removeprefix(f"{prefix}.") for key in keys if key.startswith(f"{prefix}.")} if prefix else keys
        if own.isdisjoint(part.all_tied_weights_keys):
            continue
        ties = {target: source for target, source in part.all_tied_weights_keys.items() if target not in own}
        part.all_tied_weights_keys, part._tied_weights_keys = ties, dict(ties)


def _cannot_be_tied(name: str) -> ValueError:
    return ValueError(f"`{name}` is packed, so it cannot be tied: set `tie_word_embeddings` to false")


def _ensure_dense(
    model: Any, name: str, module: torch.nn.Module, checkpoint: Checkpoint, stored: str | None, ties: dict[str, str]
) -> None:
    """Checks a module that gets no packed layer, since transformers would make up weights that are missing."""
    if stored is not None:
        raise _cannot_be_tied(stored)
    if _find(model, name, checkpoint.packed_embeddings):
        raise ValueError(f"the checkpoint has no packed layer `{name}`, but `packed_embeddings` lists it")
    is_absent = not _find(model, f"{name}.weight", checkpoint.tensor_names)
    if not (isinstance(module, torch.nn.Linear) or (isinstance(module, pytorch_utils.Conv1D) and is_absent)):
        return
    # A head for another task, such as classification, is no part of the checkpoint.
    is_new_head = model.base_model is not model and name.split(".")[0] not in ("lm_head", model.base_model_prefix)
    is_converted = name.rpartition(".")[2] in checkpoint.converted_leaves
    if not (is_new_head or is_converted or name in ties or _find(model, name, checkpoint.dense_modules)):
        raise ValueError(f"the checkpoint has no packed layer `{name}`, and `dense_modules` does not list it")


def _replacement(name: str, module: Any, layer: PackedLayer) -> PackedModule:
    # A subclass may do more in its forward than multiply or look up.
    kind = torch.nn.Linear if is_plain_linear(module) else type(module)
    is_embedding = kind is torch.nn.Embedding and module.max_norm is None
    if not is_embedding and kind not in (torch.nn.Linear, pytorch_utils.Conv1D):
        raise ValueError(f"`{name}` is packed, but the model has a {kind.__name__} there, not a Linear or an Embedding")
    found = [layer.out_features, layer.in_features]
    expected = [module.nf, module.nx] if kind is pytorch_utils.Conv1D else list(module.weight.shape)
    if found != expected:
        raise ValueError(f"the packed layer `{name}` has shape {found}, but the model needs {expected}")
    if is_embedding:
        return Embedding(layer, module.padding_idx, device="meta", dtype=module.weight.dtype)
    packed_kind = Linear if kind is torch.nn.Linear else Conv1D
    return packed_kind(layer, module.bias, device="meta", dtype=module.weight.dtype)
