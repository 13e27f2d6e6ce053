"""What `PreTrainedModel` does otherwise for our models, where a quantizer has no hook. `_patches.py` installs it."""

from pathlib import Path
from typing import Any

from .. import _config
from .._patches import Call
from ..torch import Embedding
from ..torch._module import PackedModule
from ._dense import expand_modules


def is_ours(model: Any) -> bool:
    return getattr(model, "quantization_method", None) == _config.METHOD


def packed_weights(model: Any, *, with_embeddings: bool = True) -> int:
    """How many weights the packed modules stand for. Tied ones count once."""
    modules = [module for module in model.modules() if isinstance(module, PackedModule)]
    stores = {module._stored for module in modules}
    stores -= {module._stored for module in modules if isinstance(module, Embedding) and not with_embeddings}
    return sum(layer.out_features * layer.in_features for store in stores for layer in store.layers)


def count(call: Call) -> Any:
    more = packed_weights(call.args[0], with_embeddings=not call.named("exclude_embeddings"))
    return call() + more if more and not call.named("only_trainable") else call()


def resize(call: Call) -> Any:
    if (model := call.first(is_ours)) is not None:
        ends = [model.get_input_embeddings(), model.get_output_embeddings()]
        size, multiple = ends[0].weight.shape[0], call.named("pad_to_multiple_of") or 1
        if -(-(call.named("new_num_tokens") or size) // multiple) * multiple != size:
            expand_modules(model, ends)
    return call()


def device(call: Call) -> Any:
    """The first parameter may be in an offloaded block, and inputs must not follow it to the meta device."""
    found, model = call(), call.args[0]
    if found.type == "meta" and is_ours(model):
        return next((one.packed.device for one in model.modules() if isinstance(one, Embedding)), found)
    return found


def save(call: Call) -> Any:
    """Where one file takes the place of shards, transformers leaves their index, and vLLM would follow that."""
    result, folder = call(), call.named("save_directory")
    if call.first(is_ours) is not None and folder is not None:
        is_single = Path(folder, "model.safetensors").exists() and not any(Path(folder).glob("model-*.safetensors"))
        if is_single:
            Path(folder, "model.safetensors.index.json").unlink(missing_ok=True)
    return result
