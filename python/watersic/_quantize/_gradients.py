"""The gradients for the sensitivities. They go back a block at a time, from inputs that were left on disk."""

import contextlib
import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from ._batches import Batches, draw, generator
from ._covariance import CovarianceSum
from ._model import Block, Model
from ._passes import Pass, Request, waiting
from ._ranks import Ranks
from ._structure import prediction
from ._tracing import first_input


class _Call:
    """One call of a block, without its tensors."""

    def __init__(self, own: Pass, block: Block, path: Path) -> None:
        self.own, self.block, self.path, self.is_first = own, block, path, own.visit(block)
        self.inputs: _Tree
        self.outputs: _Tree


class _Tree:
    """Nested values, with gaps where their tensors were."""

    def __init__(self, leaves: list[Any], spec: Any) -> None:
        self._leaves, self._spec = [_Tree if torch.is_tensor(leaf) else leaf for leaf in leaves], spec

    @staticmethod
    def split(value: Any) -> tuple["_Tree", list[torch.Tensor]]:
        leaves, spec = tree_flatten(value)
        return _Tree(leaves, spec), [leaf for leaf in leaves if torch.is_tensor(leaf)]

    def join(self, tensors: Any) -> Any:
        remaining = iter(tensors)
        return tree_unflatten([next(remaining) if leaf is _Tree else leaf for leaf in self._leaves], self._spec)


class _Detour(torch.autograd.Function):
    """Stands for a block in autograd's graph, and holds none of its activations."""

    @staticmethod
    def forward(ctx: Any, call: _Call, request: list[Request], _anchor: torch.Tensor, *tensors: torch.Tensor) -> Any:
        ctx.call = call
        ctx.set_materialize_grads(False)
        torch.save([tensor.detach().clone() for tensor in tensors], call.path)
        call.outputs, outputs = _Tree.split(call.own.ask(request.pop()))
        return tuple(output.detach() for output in outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor | None) -> Any:
        call = ctx.call
        found = call.own.ask(Request(call.block, call.is_first, (call, gradients, ctx.needs_input_grad[3:]), {}))
        return None, None, None, *found


class Gradients:
    def __init__(self, model: Model, blocks: list[Block], batches: Batches, ranks: Ranks, folder: Path) -> None:
        self._model, self._blocks, self._batches, self._ranks, self._folder = model, blocks, batches, ranks, folder
        self._passes: list[Pass] = []
        self._block = blocks[-1]
        # For each layer of that block: the turn of each batch, its input, and the gradient of its output.
        self._traces: dict[Any, list[tuple[int, torch.Tensor, torch.Tensor]]] = {}
        self._turns: dict[int, int] = {}

    def forward(self, samples: int) -> Iterator[tuple[float, str]]:
        """Runs `samples` of the batches to the end, and a little way back."""
        self._folder.mkdir(parents=True, exist_ok=True)
        self._turns = {turn * len(self._batches) // samples: turn for turn in range(samples)}
        for number in self._ranks.share(list(self._turns)):
            self._passes.append(self._batches.new_pass(number))
            self._passes[-1].start(self._run)

        count = len(self._blocks)
        for index in range(count):
            self._run_forward(index if index + 1 < count else count)
            yield 1 / count, f"sensitivities: forward through block {index + 1} of {count}"

    def _run_forward(self, last: int) -> None:
        def is_due(request: Request) -> bool:
            return not _is_backward(request) and (request.block.index or 0) <= last

        while found := waiting(self._passes, is_due):
            with self._model.loaded(found[0][1].block):
                while found:
                    one, request = found.pop(0)
                    one.answer(request.block.forward(*request.args, **request.kwargs))

    def _run(self, own: Pass) -> None:
        numbers = itertools.count()
        # It makes the output of a block need a gradient, even where its inputs need none.
        anchor = torch.zeros((), device=self._model.device, requires_grad=True)

        def detour(block: Block, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            call = _Call(own, block, self._folder / f"{own.number}-{next(numbers)}")
            call.inputs, tensors = _Tree.split((args, kwargs))
            needed = anchor if block.stages else anchor.detach()
            outputs = _Detour.apply(call, [Request(block, call.is_first, args, kwargs)], needed, *tensors)
            return call.outputs.join(outputs)

        # A GPU's gradients would otherwise be computed on one thread for all passes, where none could wait.
        with torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
            self._loss(self._model.run(self._batches[own.number], detour), own).backward()

    def _loss(self, output: Any, own: Pass) -> torch.Tensor:
        """Its gradient is that of the log-likelihood of labels drawn from the model, or noise if there are none."""
        values, random = prediction(output), generator(self._batches.seed, "labels", own.number)
        rows = values.reshape(-1, values.shape[-1])
        if values is getattr(output, "logits", None) and rows.shape[1] > 1:
            gradient = rows.detach().softmax(-1)
            labels = draw(gradient, torch.rand(len(rows), generator=random, device="cpu"))
            gradient[torch.arange(len(rows), device=rows.device), labels] -= 1
        else:
            gradient = torch.randn(rows.shape, generator=random, device="cpu").to(rows.device)
        if (mask := own.mask_for(rows)) is not None:
            gradient[~mask] = 0
        return torch.dot(rows.flatten(), gradient.flatten())

    def back_through(self, index: int) -> None:
        self._block = self._blocks[index]
        self._traces = {layer.module: [] for layer in self._block.layers}

        def is_due(request: Request) -> bool:
            return not request.is_first or request.block.index is None or request.block.index >= index

        while found := waiting(self._passes, is_due):
            with self._model.loaded(found[0][1].block):
                while found:
                    one, request = found.pop(0)
                    one.answer(self._backward(*request.args))

    def _backward(self, call: _Call, gradients: tuple[Any, ...], needed: tuple[bool, ...]) -> list[Any]:
        """Runs the block again, and gives the gradients of its inputs."""
        saved = torch.load(call.path, map_location=self._model.device, weights_only=True)
        call.path.unlink()
        leaves = [tensor.requires_grad_(is_needed) for tensor, is_needed in zip(saved, needed, strict=True)]
        seen: dict[Any, tuple[torch.Tensor, torch.Tensor]] = {}

        def note(module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: torch.Tensor) -> torch.Tensor:
            seen.setdefault(module, (first_input(args, kwargs).detach(), output.requires_grad_()))
            # The block may go on in place.
            return output.clone()

        with contextlib.ExitStack() as hooks, torch.enable_grad():
            for module in self._traces if call.is_first and call.block is self._block else ():
                hooks.enter_context(module.register_forward_hook(note, with_kwargs=True))
            args, kwargs = call.inputs.join([leaf.clone() for leaf in leaves])
            _, outputs = _Tree.split(call.block.forward(*args, **kwargs))

        pairs = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad and pair[1] is not None]
        wanted = [output for _, output in seen.values()] + [leaf for leaf in leaves if leaf.requires_grad]
        if not pairs or not wanted:
            return [None] * len(leaves)
        ends, given = zip(*pairs, strict=True)
        found = iter(torch.autograd.grad(ends, wanted, given, materialize_grads=True))
        for module, (inputs, _) in seen.items():
            trace = self._turns[call.own.number], call.own.rows(inputs), call.own.rows(next(found))
            self._traces[module].append(trace)
        return [next(found) if leaf.requires_grad else None for leaf in leaves]

    def half_covariance(self, stage: int, first: int, end: int) -> tuple[Any, int]:
        covariance = CovarianceSum(end - first, self._model.device)
        for turn, inputs, _ in self._traces[self._block.stages[stage].layers[0].module]:
            if turn % 2 == 0:
                covariance.add(inputs[:, first:end])
        return covariance.finish(self._ranks)

    def row_weights(self, stage: int, member: int) -> Any:
        layer = self._block.stages[stage].layers[member]
        total = torch.zeros(layer.shape[0], dtype=torch.float64, device=self._model.device)
        for _, _, gradients in self._traces[layer.module]:
            total += gradients.double().square().sum(0)
        mean = self._mean(total, layer.module).float().cpu()
        if not mean.isfinite().all():
            raise ValueError(f"the gradient at `{layer.name}` is not finite")
        return (mean if mean.any() else torch.ones_like(mean)).numpy()

    def cost(self, stage: int, member: int, error: bytes) -> float:
        layer, device = self._block.stages[stage].layers[member], self._model.device
        change = torch.frombuffer(bytearray(error), dtype=torch.float32).view(layer.shape).to(device)
        total = torch.zeros(1, dtype=torch.float64, device=device)
        for _, inputs, gradients in self._traces[layer.module]:
            total += ((inputs @ change.T) * gradients).sum(1).double().square().sum()
        return float(self._mean(total, layer.module))

    def _mean(self, total: torch.Tensor, module: Any) -> torch.Tensor:
        [tokens] = self._ranks.counts([sum(len(inputs) for _, inputs, _ in self._traces[module])])
        return self._ranks.sum(total) / max(tokens, 1)

    def close(self) -> None:
        for one in self._passes:
            one.close()
        self._traces = {}
        shutil.rmtree(self._folder, ignore_errors=True)


def _is_backward(request: Request) -> bool:
    return bool(request.args) and isinstance(request.args[0], _Call)
