"""`python -m watersic`: quantizes and evaluates any model that transformers loads, and checks this machine."""

import argparse
import contextlib
import datetime
import importlib.util
import json
import os
import signal
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import __version__, _native, quantize_model, set_threads

# Ranks wait while another encodes a layer or writes the output.
_PATIENCE = datetime.timedelta(hours=6)


def _rates(text: str) -> list[tuple[str, float]]:
    try:
        return [(pattern, float(bits)) for pattern, bits in (item.rsplit("=", 1) for item in text.split(","))]
    except ValueError:
        raise argparse.ArgumentTypeError(f"`{text}` is not PATTERN=BITS, as in down_proj=5") from None


def _parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("model", help="a Hugging Face folder or hub id")
    shared.add_argument("--context", type=int, default=512, help="tokens in each sequence [512]")
    shared.add_argument("--device", default="cpu", help="where torch runs the model, such as cuda [cpu]")
    shared.add_argument("--trust-remote-code", action="store_true", help="run the code that comes with the model")
    parser = argparse.ArgumentParser(prog="python -m watersic", description=__doc__)
    parser.add_argument("--version", action="version", version=f"watersic {__version__}")
    parser.set_defaults(json=False, threads=None)
    # These go before or after the command.
    for one, absent in ((parser, {}), (shared, {"default": argparse.SUPPRESS})):
        options: dict[str, Any] = absent
        one.add_argument("--json", action="store_true", help="print the report as JSON", **options)
        one.add_argument("--threads", type=int, help="threads to use [WATERSIC_THREADS, or torch's]", **options)
    commands = parser.add_subparsers(dest="command", required=True)

    add = commands.add_parser("quantize", parents=[shared], help="quantize a model").add_argument
    add("-o", "--output", required=True, help="a new or empty folder")
    add("--bits", type=float, default=4.0, help="mean stored bits per weight of the blocks, from 1 to 8 [4]")
    add("--adapter", type=Path, metavar="DIR", help="a LoRA adapter, to merge into the weights as they are read")
    codebooks = ["trellis", "int", "window"]
    add("--codebook", choices=codebooks, default="trellis", help="int is faster, and window has less error [trellis]")
    add("--head-bits", type=float, help="bits per weight of the output head [6]")
    add("--embedding-bits", type=float, help="bits per weight of the embedding [those of a tied head, or else dense]")
    add("--bits-for", type=_rates, action="extend", default=[], metavar="PATTERN=BITS", help="a rate for some layers")
    add("--keep-dense", action="append", default=[], metavar="PATTERN", help="leave the matching layers dense")
    add("--no-drift-correction", action="store_true", help="faster, but less accurate")
    text = "plain text, JSON or Parquet; can be repeated [the model samples its own text]"
    add("--calibration", type=Path, action="append", metavar="FILE", help=text)
    add("--samples", type=int, default=64, help="sequences to calibrate on [64]")
    add("--seed", type=int, default=0, help="seeds whatever is sampled from the model [0]")

    add = commands.add_parser("eval", parents=[shared], help="measure perplexity and KL divergence").add_argument
    add("--reference", metavar="MODEL", help="the model to compare with, usually the original")
    add("--text", required=True, metavar="FILE", help="plain text, JSON or Parquet, or - for standard input")
    add("--samples", type=int, default=16, help="windows to take from the start of the text [16]")
    add("--activations", type=int, choices=[16, 8], help="8 lets the CPU round the inputs of packed layers [16]")
    commands.add_parser("doctor", help="check this machine, and print a report", add_help=False)
    return parser


@contextlib.contextmanager
def _joined(device: str) -> Iterator[None]:
    """Joins the other ranks, if torchrun has started any."""
    import torch

    from ._quantize._job import usable_device

    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield
        return
    is_gpu = usable_device(device).type == "cuda"
    if is_gpu:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) if device == "cuda" else device)
    torch.distributed.init_process_group("nccl" if is_gpu else "gloo", timeout=_PATIENCE)
    yield
    torch.distributed.destroy_process_group()


def _quantize(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    same = "adapter bits calibration samples context seed codebook head_bits embedding_bits device trust_remote_code"
    rates: dict[str, float] = {}
    for pattern, bits in args.bits_for:
        # The last match wins, so a pattern that is repeated moves to the end.
        rates.pop(pattern, None)
        rates[pattern] = bits
    with _joined(args.device):
        report = quantize_model(
            args.model,
            args.output,
            bits_for=rates,
            keep_dense=[pattern for patterns in args.keep_dense for pattern in patterns.split(",")],
            drift_correction=not args.no_drift_correction,
            **{key: getattr(args, key) for key in same.split()},
        )

    lines = [f"blocks: {report['codebook']} layers at {report['bits_per_weight']:.3f} bits per weight"]
    for title, key in (("output head", "head_bits_per_weight"), ("embedding", "embedding_bits_per_weight")):
        if report[key] is not None:
            lines.append(f"{title}: {report[key]:.3f} bits per weight")
    by_reason = defaultdict(list)
    for name, reason in report["dense_reasons"].items():
        by_reason[reason].append(name)
    for reason, (first, *others) in by_reason.items():
        lines.append(f"dense: {first}{f' and {len(others)} more' if others else ''}: {reason}")
    sizes = f"{report['file_bytes'] / 1e6:.1f} MB in all, from {report['source_bytes'] / 1e6:.1f} MB"
    return report, "\n".join([*lines, f"wrote {args.output}: {sizes}"])


def _evaluate(args: argparse.Namespace) -> tuple[dict[str, Any], str]:
    from ._quantize._evaluate import evaluate
    from .torch import set_activations

    set_activations(args.activations)
    extent, trust = (args.samples, args.context), args.trust_remote_code
    report = evaluate(args.model, args.reference, args.text, extent, args.device, trust_remote_code=trust)
    formats = {
        "tokens": "tokens           {}",
        "perplexity": "perplexity       {:.3f}",
        "reference_perplexity": "  reference      {:.3f}",
        "kl_divergence": "KL divergence    {:.4f} nats",
        "top1_agreement": "top-1 agreement  {:.1%}",
    }
    return report, "\n".join(line.format(report[key]) for key, line in formats.items() if key in report)


def _use_threads(asked: int | None) -> None:
    import torch

    threads = asked or int(os.environ.get("WATERSIC_THREADS") or torch.get_num_threads())
    torch.set_num_threads(threads)
    set_threads(threads)


def main() -> int:
    parser = _parser()
    args, others = parser.parse_known_args()
    if args.command == "doctor":
        # Python would hold Ctrl-C back until the doctor had finished.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        set_threads(args.threads or 0)
        return _native.doctor(sys.executable, others + ["--json"] * args.json)
    args = parser.parse_args()
    if args.threads is not None and not 1 <= args.threads <= 1024:
        parser.error("--threads must be from 1 to 1024")
    if missing := [name for name in ("torch", "transformers") if importlib.util.find_spec(name) is None]:
        print(f"error: this command needs {' and '.join(missing)}: pip install {' '.join(missing)}", file=sys.stderr)
        return 1
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        # Standard output is for the report alone, whatever a model's code prints.
        with contextlib.redirect_stdout(sys.stderr):
            _use_threads(args.threads)
            report, summary = _quantize(args) if args.command == "quantize" else _evaluate(args)
    except KeyboardInterrupt:
        kept = ": the finished work is kept, and the same command resumes from it"
        print(f"interrupted{kept if args.command == 'quantize' else ''}", file=sys.stderr)
        return 130
    except (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        message = str(error).replace("`trust_remote_code=True`", "--trust-remote-code")
        print(f"error: {message}", file=sys.stderr)
        return 1
    if int(os.environ.get("RANK", 0)) == 0:
        print(json.dumps(report, indent=2) if args.json else summary)
    return 0


if __name__ == "__main__":
    sys.exit(main())
