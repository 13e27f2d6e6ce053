"""Two members of `PreTrainedModel` that take the embedding for a parameter, and that a quantizer has no hook for.

They behave as before on any other model.
"""

import functools
from typing import Any

import torch

from .. import _config
from ..torch import Embedding
from ._dense import expand_modules


@functools.cache
def install() -> None:
    # Its module imports the one whose import registers us.
    from transformers import PreTrainedModel

    resize, first_device = PreTrainedModel._resize_token_embeddings, PreTrainedModel.device.fget

    @functools.wraps(resize)
    def expand_and_resize(
        model: Any, new_num_tokens: int | None, pad_to_multiple_of: int | None = None, *args: Any, **kwargs: Any
    ) -> Any:
        if is_ours(model):
            ends = [model.get_input_embeddings(), model.get_output_embeddings()]
            size, multiple = ends[0].weight.shape[0], pad_to_multiple_of or 1
            if -(-(new_num_tokens or size) // multiple) * multiple != size:
                expand_modules(model, ends)
        return resize(model, new_num_tokens, pad_to_multiple_of, *args, **kwargs)

    @functools.wraps(first_device)
    def device(model: Any) -> torch.device:
        """The first parameter may be in an offloaded block, and inputs must not follow it to the meta device."""
        found = first_device(model)
        if found.type == "meta" and is_ours(model):
            return next((one.packed.device for one in model.modules() if isinstance(one, Embedding)), found)
        return found

    PreTrainedModel._resize_token_embeddings = expand_and_resize
    PreTrainedModel.device = property(device)


def is_ours(model: Any) -> bool:
    return getattr(model, "quantization_method", None) == _config.METHOD
