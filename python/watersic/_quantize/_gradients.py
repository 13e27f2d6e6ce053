"""The gradients for the sensitivities. They go back a block at a time, from inputs that were left on disk."""

import contextlib
import itertools
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._transformers._stacked import is_stacked
from ._batches import Batches, generator
from ._covariance import CovarianceSum, Moments, TokenWeights, weights_for
from ._experts import ExpertLayer
from ._model import Block, Layer, Model
from ._passes import Pass, Request, waiting
from ._ranks import Ranks
from ._routed import Routed
from ._structure import prediction
from ._tracing import first_input, routed_inputs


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


class _Trace(NamedTuple):
    """What a module saw of one batch."""

    number: int
    inputs: list[torch.Tensor]
    gradient: torch.Tensor


class Gradients:
    def __init__(self, model: Model, blocks: list[Block], batches: Batches, ranks: Ranks, folder: Path) -> None:
        self._model, self._blocks, self._batches, self._ranks, self._folder = model, blocks, batches, ranks, folder
        self._passes: list[Pass] = []
        self._block = blocks[-1]
        # For each module of that block, the batches that are traced, and the squared norms of every batch's gradients.
        self._traces: dict[Any, list[_Trace]] = {}
        self._norms: dict[Any, dict[int, Any]] = {}
        # For each module, the sum over all batches of each output's squared gradient.
        self._squares: dict[Any, torch.Tensor] = {}
        # The place of each batch among those that are traced.
        self._turns: dict[int, int] = {}
        self._halves: dict[Any, Routed] = {}
        self._loaded = contextlib.ExitStack()

    def forward(self, samples: int) -> Iterator[tuple[float, str]]:
        """Runs the batches to the end, and a little way back. `samples` of them will be traced."""
        self._folder.mkdir(parents=True, exist_ok=True)
        self._turns = {turn * len(self._batches) // samples: turn for turn in range(samples)}
        others = [number for number in range(len(self._batches)) if number not in self._turns]
        for number in self._ranks.share([*self._turns, *others]):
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
        """Its gradient has the covariance of the log-likelihood's, or is white noise if there are no logits."""
        values, random = prediction(output), generator(self._batches.seed, "labels", own.number)
        rows = values.reshape(-1, values.shape[-1])
        if values is getattr(output, "logits", None) and rows.shape[1] > 1:
            gradient = _probe(rows.detach(), random)
        else:
            gradient = torch.randn(rows.shape, generator=random, device="cpu").to(rows.device)
        if (mask := own.mask_for(rows)) is not None:
            gradient[~mask] = 0
        return torch.dot(rows.flatten(), gradient.flatten())

    def back_through(self, index: int) -> None:
        self._loaded.close()
        self._block, self._halves = self._blocks[index], {}
        self._traces = {layer.module: [] for layer in self._block.layers}
        self._norms, self._squares = {module: {} for module in self._traces}, {}

        def is_due(request: Request) -> bool:
            return not request.is_first or request.block.index is None or request.block.index >= index

        while found := waiting(self._passes, is_due):
            with self._model.loaded(found[0][1].block):
                while found:
                    one, request = found.pop(0)
                    one.answer(self._backward(*request.args))
        # What experts' layers saw is worked out when it is asked for.
        if any(stage.experts for stage in self._block.stages):
            self._loaded.enter_context(self._model.loaded(self._block))

    def _backward(self, call: _Call, gradients: tuple[Any, ...], needed: tuple[bool, ...]) -> list[Any]:
        """Runs the block again, and gives the gradients of its inputs."""
        saved = torch.load(call.path, map_location=self._model.device, weights_only=True)
        call.path.unlink()
        leaves = [tensor.requires_grad_(is_needed) for tensor, is_needed in zip(saved, needed, strict=True)]
        seen: dict[Any, tuple[list[torch.Tensor], torch.Tensor]] = {}

        def note(module: Any, args: tuple[Any, ...], kwargs: dict[str, Any], output: torch.Tensor) -> torch.Tensor:
            inputs = routed_inputs(args, kwargs) if is_stacked(module) else [first_input(args, kwargs)]
            seen.setdefault(module, (inputs, output.requires_grad_()))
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
            number, gradient = call.own.number, call.own.rows(next(found))
            squares = gradient.square()
            self._norms[module][number] = squares.sum(1).cpu().numpy()
            self._squares[module] = squares.sum(0).double() + self._squares.get(module, 0)
            if number in self._turns:
                self._traces[module].append(_Trace(number, [call.own.rows(one) for one in inputs], gradient))
        return [next(found) if leaf.requires_grad else None for leaf in leaves]

    def norms(self, stage: int, member: int) -> list[Any]:
        own = self._norms[self._block.stages[stage].layers[member].module]
        found = {number: norms for part in self._ranks.gather(own) for number, norms in part.items()}
        return [found.get(number, np.empty(0, np.float32)) for number in range(len(self._batches))]

    def half_moments(self, stage: int, first: int, end: int, weights: list[TokenWeights]) -> Moments:
        layers = self._block.stages[stage].layers
        module = layers[0].module
        half = [trace for trace in self._traces[module] if self._turns[trace.number] % 2 == 0]
        if is_stacked(module):
            return self._halves.setdefault(module, self._routed(half)).moments(layers, weights[0], range(first, end))

        def mean(own: TokenWeights) -> Any:
            covariance = CovarianceSum(end - first, self._model.device)
            for number, (inputs,), _ in half:
                covariance.add(inputs[:, first:end], weights_for(inputs, own, number))
            return covariance.finish(self._ranks)

        return Moments([mean(own) for own in weights])

    def _routed(self, traces: list[_Trace]) -> Routed:
        return Routed([(trace.number, trace.inputs) for trace in traces], self._ranks, self._model.device)

    def _seen_by(self, layer: Layer) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """Rows of the layer's input, and of the gradient at its output."""
        traces = self._traces[layer.module]
        if isinstance(layer, ExpertLayer):
            return self._routed(traces).traces(layer, [trace.gradient for trace in traces])
        return [(trace.inputs[0], trace.gradient) for trace in traces]

    def row_weights(self, stage: int, member: int) -> tuple[Any, int]:
        layer = self._block.stages[stage].layers[member]
        total = torch.zeros(layer.shape[0], dtype=torch.float64, device=self._model.device)
        if isinstance(layer, ExpertLayer):
            seen = [gradients for _, gradients in self._seen_by(layer)]
            total += sum(gradients.double().square().sum(0) for gradients in seen)
            [tokens] = self._ranks.counts([sum(map(len, seen))])
        else:
            total += self._squares.get(layer.module, 0)
            [tokens] = self._ranks.counts([sum(map(len, self._norms[layer.module].values()))])
        mean = (self._ranks.sum(total) / max(tokens, 1)).float().cpu()
        if not mean.isfinite().all():
            raise ValueError(f"the gradient at `{layer.name}` is not finite")
        return (mean if mean.any() else torch.ones_like(mean)).numpy(), tokens

    def cost(self, stage: int, member: int, error: bytes) -> float:
        layer, device = self._block.stages[stage].layers[member], self._model.device
        change = torch.frombuffer(bytearray(error), dtype=torch.float32).view(layer.shape).to(device)
        total = torch.zeros(1, dtype=torch.float64, device=device)
        for inputs, gradients in self._seen_by(layer):
            total += ((inputs @ change.T) * gradients).double().square().sum()
        [tokens] = self._ranks.counts([sum(len(trace.gradient) for trace in self._traces[layer.module])])
        return float(self._ranks.sum(total)) / max(tokens, 1)

    def close(self) -> None:
        self._loaded.close()
        for one in self._passes:
            one.close()
        self._traces, self._norms, self._squares, self._halves = {}, {}, {}, {}
        shutil.rmtree(self._folder, ignore_errors=True)


def _is_backward(request: Request) -> bool:
    return bool(request.args) and isinstance(request.args[0], _Call)


def _probe(logits: torch.Tensor, random: torch.Generator) -> torch.Tensor:
    """The roots of the probabilities with random signs, less their mean, as in the crate's `gradients.rs`."""
    tokens, vocabulary = logits.shape
    signs = (2 * torch.randint(2, (2 * tokens + vocabulary,), generator=random, device="cpu") - 1).to(logits)
    # Each token takes another stretch of the signs, times one of its own.
    probe = logits.softmax(-1).sqrt_().mul_(signs.unfold(0, vocabulary, 1)[:tokens]).mul_(signs[-tokens:, None])
    return probe.sub_(probe.square().mul_(probe.sum(-1, keepdim=True)))
