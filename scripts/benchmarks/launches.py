"""Count launches and host waits on a stand-in for a GPU, while the command fits and forecasts.

    python -m scripts.benchmarks.launches [KEY=VALUE ...]

A Triton kernel counts as it is launched, but its values come from its torch version. A function
under `torch.compile` counts as one launch each way, which is the best that it could do.
"""

import argparse
import contextlib
import importlib
import importlib.util
import io
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

from scripts.benchmarks import stand_in
from scripts.benchmarks.stand_in import DEVICE, OnDevice, count, uncounted

# The default twin's model, interval and noise. Its grid is 16², and its training is short.
TWIN = (
    "twin.size=32 twin.coarsen=2 twin.spin_up=0 twin.stir=0.1 twin.pairs=20 noise.max_modes=4 "
    "noise.network.width=8 noise.network.steps=3 noise.network.batch=2 noise.amplitude=1.0 "
    "noise.calibration.steps=5 noise.calibration.starts=1 noise.calibration.leads=2 "
    "noise.calibration.validation_leads=1 noise.calibration.validation_starts=1 "
    "transport.smoothness=1.0 ensemble.members=3 ensemble.leads=[3] ensemble.starts=2 "
    "ensemble.baselines=[]"
)


@dataclass
class Record:
    """What one interval or one training step did."""

    label: str
    #: The intervals that a training step rolled out.
    intervals: int = 0
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)

    def places(self, kind: str) -> dict[str, int]:
        return {place: n for (of, place), n in self.counts.most_common() if of == kind}

    def total(self, kind: str) -> int:
        return sum(self.places(kind).values())


def _patch(module: str, name: str, wrapper: Callable[..., Any]) -> Any:
    """Calls of `name`, a function or a method in the package, become wrapper(original, ...)."""
    owner: Any = importlib.import_module(f"learn_lu.{module}")
    *classes, name = name.split(".")
    owner = getattr(owner, classes[0]) if classes else owner
    original = getattr(owner, name)
    return mock.patch.object(owner, name, lambda *args, **kw: wrapper(original, *args, **kw))


@contextlib.contextmanager
def as_gpu() -> Iterator[torch.device]:
    """In this block the package takes the stand-in for CUDA, and any device but "cpu" means it."""
    importlib.import_module("learn_lu.pipeline.run")
    users = [
        name.removeprefix("learn_lu.")
        for name, module in sys.modules.items()
        if name.startswith("learn_lu.") and "choose_device" in vars(module)
    ]
    patches = [
        *(_patch(user, "choose_device", _choose_device) for user in users),
        _patch("kernels.backend", "choose", _choose_backend),
        _patch("kernels.backend", "is_plain", lambda *_: True),
        _patch("kernels.dispatch", "_kernels", _sweep_kernels),
        _patch("kernels.fusion", "_can_fuse", lambda _, first: first.is_cuda),
        _patch("kernels.fusion", "_with_symbolic_batch", lambda _, args: args),
        _patch("kernels.fusion", "keep_compiled_code", lambda _: None),
        mock.patch.object(torch, "compile", lambda function, **_: partial(_compiled, function)),
        mock.patch.object(torch.cuda, "device", contextlib.nullcontext),
    ]
    if importlib.util.find_spec("learn_lu.kernels.gpu"):
        patches += [
            _patch("kernels.gpu", "launching", lambda *_: count("launches")),
            _patch("kernels.gpu", "serves", lambda ask, *x: stand_in.is_counting() and ask(*x)),
            _patch("kernels.gpu", "Call.forward", _forward),
            _patch("kernels.gpu", "Call.backward", _backward),
        ]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        yield stack.enter_context(stand_in.available())


def _choose_device(choose: Any, name: str) -> torch.device:
    return choose(name) if name == "cpu" else DEVICE


def _choose_backend(choose: Any, device: torch.device, dtype: torch.dtype) -> str:
    there = device.type == DEVICE.type
    return choose(torch.device("cuda") if there else device, dtype)


def _sweep_kernels(choose: Any, fields: Tensor) -> Any:
    """The C++ kernels have the same arguments as Triton's."""
    native = importlib.import_module("learn_lu.kernels.native")

    def run(kernel: Any, launches: int, *arguments: Any) -> None:
        count("launches", launches)
        kernel(*stand_in.on_host(arguments))

    forward, backward = partial(run, native.sweep, 1), partial(run, native.sweep_backward, 2)
    return (
        mock.NonCallableMock(sweep=forward, sweep_backward=backward) if fields.is_cuda else native
    )


def _reference(call: Any) -> Callable[..., Tensor]:
    """Shallow water takes its values from C++, since torch's many operations are slow here."""
    if call.name != "shallow_water":
        return call.reference
    steps, *tables = stand_in.on_host(call.tables)
    scheme = sys.modules["learn_lu.kernels.shallow_water"].Steps(*tables, call.reference)
    return lambda state: scheme(state.cpu(), steps).to(DEVICE)


def _forward(launch: Any, call: Any, inputs: Sequence[Tensor]) -> Tensor:
    out = launch(call, inputs)
    with uncounted():
        return out.copy_(_reference(call)(*inputs))


def _backward(launch: Any, call: Any, grad: Tensor, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    launch(call, grad, inputs)
    with uncounted():
        return sys.modules["learn_lu.kernels.gpu"].plain_backward(_reference(call), grad, inputs)


def _compiled(function: Any, *args: Any, **kwargs: Any) -> Tensor:
    tensors = [x for x in args[:2] if isinstance(x, OnDevice)]
    return _Compiled.apply(lambda *xs: function(*xs, *args[len(xs) :], **kwargs), *tensors)


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Any, *inputs: Tensor) -> Tensor:
        count("launches")
        ctx.function = function
        ctx.save_for_backward(*inputs)
        with uncounted():
            return function(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        count("launches")
        leaves = [x.detach().requires_grad_() for x in ctx.saved_tensors]
        with uncounted(), torch.enable_grad():
            return None, *torch.autograd.grad(ctx.function(*leaves), leaves, grad)


@contextlib.contextmanager
def recording() -> Iterator[list[Record]]:
    """Record each training step, and each interval of the forecast stage."""
    records: list[Record] = []
    step, began, forecasting = Record(""), Counter(), False

    def interval(original: Any, forecaster: Any, *args: Any) -> Any:
        before, step.intervals = stand_in.counts.copy(), step.intervals + 1
        members = original(forecaster, *args)
        if forecasting:
            label = type(forecaster.perturbation).__name__ if forecaster.perturbation else "Plain"
            records.append(Record(f"{label} interval", 1, stand_in.counts - before))
        return members

    def forecast(original: Any, *args: Any, **kwargs: Any) -> Any:
        nonlocal forecasting
        forecasting = True
        return original(*args, **kwargs)

    def gradients(original: Any, *args: Any) -> Any:
        nonlocal began
        began, step.intervals = stand_in.counts.copy(), 0
        return original(*args)

    def descend(label: str, original: Any, *args: Any, **kwargs: Any) -> Any:
        def tick() -> None:
            records.append(Record(label, step.intervals, stand_in.counts - began))

        return original(*args[:4], tick, *args[5:], **kwargs)

    with (
        _patch("ensemble.time_loop", "Forecaster.step", interval),
        _patch("steps.forecast", "forecast", forecast),
        _patch("fit.descent.loop", "_backpropagate", gradients),
        _patch("fit.drift", "descend", partial(descend, "Network step")),
        _patch("fit.calibration", "descend", partial(descend, "Calibration step")),
    ):
        yield records


def run_command(words: Sequence[str]) -> None:
    with (
        mock.patch.object(sys, "argv", ["learn-lu", *words]),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        importlib.import_module("learn_lu.cli").main()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("overrides", nargs="*", help="for the command")
    parser.add_argument("--places", action="store_true", help="list the lines that cause each")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        words = [*TWIN.split(), *options.overrides, f"output={folder}/run"]
        for stage in ("pairs", "maps"):
            run_command([*words, f"stage={stage}", "device=cpu"])
        with as_gpu(), recording() as records:
            for stage in ("fit", "forecast"):
                run_command([*words, f"stage={stage}"])
    # The last of each kind, since the first ones also build tables.
    for (label, intervals), record in {(r.label, r.intervals): r for r in records}.items():
        length = f" over {intervals}" if label.startswith("Calibration") else ""
        totals = (f"{record.total(kind)} {kind}" for kind in ("launches", "waits", "uploads"))
        print(f"{label}{length}: {', '.join(totals)}")
        for kind in ("waits", "uploads", "launches") if options.places else ():
            print(f"  {kind}: {record.places(kind)}")


if __name__ == "__main__":
    main()
