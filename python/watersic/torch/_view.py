"""What a packed module shows as its `weight`."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Self

import torch
from torch.utils._pytree import tree_map_only

from ._kernels import Image


def refuse_change() -> NoReturn:
    raise RuntimeError(
        "packed weights cannot be changed or trained. To merge an adapter or to edit them, make them dense first: "
        "`model.dequantize()` in transformers, or `dequantize()` on the module"
    )


class DenseView(torch.Tensor):
    """A read-only tensor with the dense weights' shape, type and device, which holds no memory.

    Model code reads those three to prepare its input. Code that computes with the tensor gets the right numbers, from
    an expansion each time, and code that writes to it or to a view of it gets an error.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl
    # Keeps transformers' initialisers away.
    _is_hf_initialized = True

    _expand: Callable[[], torch.Tensor]
    _image: Callable[[], Image] | None

    def __new__(
        cls,
        shape: Sequence[int],
        dtype: torch.dtype,
        device: torch.device,
        expand: Callable[[], torch.Tensor],
        image: Callable[[], Image] | None = None,
    ) -> Self:
        view: Self = torch.Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=device)
        view._expand, view._image = expand, image
        return view

    @property
    def data(self) -> Self:
        return self

    @data.setter
    def data(self, _: torch.Tensor) -> None:
        refuse_change()

    @property
    def requires_grad(self) -> bool:
        return False

    @requires_grad.setter
    def requires_grad(self, requires_grad: bool) -> None:
        self.requires_grad_(requires_grad)

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        return refuse_change() if requires_grad else self

    # torch reads the values of a plain tensor for these, past the dispatcher.
    def __repr__(self) -> str:
        return f"DenseView({self._expand()!r})"

    def numpy(self, *, force: bool = False) -> Any:
        return self._expand().numpy(force=force)

    def tolist(self) -> Any:
        return self._expand().tolist()

    def __deepcopy__(self, memo: object) -> torch.Tensor:
        return self._expand()

    @classmethod
    def __torch_dispatch__(
        cls, function: Any, types: object, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if function.namespace == "watersic":
            return cls._on_the_image(function, args)
        if function is torch.ops.aten.detach.default:
            return cls(args[0].shape, args[0].dtype, args[0].device, args[0]._expand, args[0]._image)

        schema = function._schema.arguments
        given = dict(zip((argument.name for argument in schema), args, strict=False)) | kwargs
        written = [given.get(one.name) for one in schema if one.alias_info is not None and one.alias_info.is_write]
        tree_map_only(cls, lambda _: refuse_change(), written)

        args, kwargs = tree_map_only(cls, lambda view: view._expand(), (args, kwargs))
        result = function(*args, **kwargs)
        if not function.is_view:
            return result
        return tree_map_only(torch.Tensor, lambda part: cls(part.shape, part.dtype, part.device, lambda: part), result)

    @classmethod
    def _on_the_image(cls, operator: Any, args: Sequence[Any]) -> Any:
        """Our own operators take a module's `weight` for its image. Their last argument is the layout."""
        *leading, _ = operator._schema.arguments
        view = next(argument for argument in args if isinstance(argument, cls))
        if view._image is None:
            raise TypeError("a part of a packed layer's `weight` is not a packed layer")
        data, layout = view._image()
        return operator(*(data if argument is view else argument for argument in args[: len(leading)]), layout)
