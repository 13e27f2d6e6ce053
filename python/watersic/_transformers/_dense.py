"""Makes packed layers dense again, where transformers must change their weights."""

import warnings
from collections.abc import Iterable
from typing import Any, Self

import torch

from .. import _config
from ..torch import Embedding
from ..torch._module import PackedModule
from ..torch._stored import expand_record
from ._experts import Experts


def expand_modules(model: Any, modules: Iterable[torch.nn.Module], dtype: torch.dtype | None = None) -> None:
    """Replaces the packed ones of `modules`, and all that are tied to them, with dense modules that stay tied."""
    chosen = {module._stored for module in modules if isinstance(module, PackedModule)}
    members = model.named_modules(remove_duplicate=False)
    found = {name: one for name, one in members if isinstance(one, PackedModule) and one._stored in chosen}
    for name, module in found.items():
        if module._offloaded_to is not None:
            raise ValueError(f"`{name}` is offloaded, so it cannot be made dense: load the model without offloading")

    # Each module's source comes before it.
    sources: dict[object, tuple[str, Any]] = {}
    for name, module in sorted(found.items(), key=lambda item: item[1]._is_tied):
        dense = module.to(dtype).dequantize()
        source, weight = sources.setdefault(module._stored, (name, getattr(dense, "weight", None)))
        if source != name and weight.device == dense.weight.device:
            dense.weight = weight
            _record_tie(model, name, source)
        if hasattr(module, "_hf_hook"):
            from accelerate.hooks import add_hook_to_module

            add_hook_to_module(dense, module._hf_hook)
        model.set_submodule(name, dense)
        _record_dense(model, module)


def _record_tie(model: Any, target: str, source: str) -> None:
    if not hasattr(model, "all_tied_weights_keys"):
        return
    # The tie outlasts an adapter that wraps either module.
    target, source = (f"{name.removesuffix('.base_layer')}.weight" for name in (target, source))
    model._tied_weights_keys = (model._tied_weights_keys or {}) | {target: source}
    model.all_tied_weights_keys[target] = source


def _record_dense(model: Any, module: PackedModule) -> None:
    """Keeps config.json true of the model, for `save_pretrained`."""
    name = getattr(module, "_stored_name", None)
    if name is None:
        return
    section = model.config.quantization_config
    if not isinstance(module, Embedding | Experts):
        section.dense_modules = [*section.dense_modules, name]
        return
    keys = ("packed_experts",) if isinstance(module, Experts) else ("packed_embeddings", "embedding_bits")
    if others := [other for other in getattr(section, keys[0], []) if other != name]:
        setattr(section, keys[0], others)
        return
    for key in keys:
        vars(section).pop(key, None)
    if not any(hasattr(section, key) for key in ("packed_embeddings", "packed_experts")):
        section.format_version = _config.PLAIN_VERSION


def expanding_first(conversions: list[Any]) -> list[Any]:
    """Has each conversion that merges or cuts tensors, as for fused projections, start by expanding the packed ones."""
    message = "this model fuses or cuts some of its packed layers on loading, so those are held as dense weights"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    for conversion in conversions:
        if hasattr(conversion, "operations"):
            conversion.operations = [_Expand(), *conversion.operations]
    return conversions


class _Expand:
    """One of transformers' `ConversionOps`. It passes dense tensors on, and so is its own reverse."""

    def convert(self, tensors: dict[str, Any], config: Any, **_: object) -> dict[str, Any]:
        def expand(value: Any) -> Any:
            if isinstance(value, list):
                return [expand(tensor) for tensor in value]
            is_record = value.dtype == torch.uint8 and value.dim() == 1
            return expand_record(value, config.dtype).to(value.device) if is_record else value

        return {pattern: expand(value) for pattern, value in tensors.items()}

    @property
    def reverse_op(self) -> Self:
        return self
