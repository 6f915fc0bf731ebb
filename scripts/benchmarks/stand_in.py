"""A torch device that stands in for a GPU. Its values are real, and are computed on the CPU.

It refuses what CUDA refuses: tensors or generators on different devices in one operation, and
`.numpy()`. Backward passes run on a thread of their own. It keeps these `counts`:

    launches   operations that write memory. A library's operation may launch several kernels
    waits      values read by the host, copies from pageable memory, and indices given by the host
    uploads    asynchronous copies from pinned memory
    undefined  inverse FFTs of spectra that no real field has, for which cuFFT promises nothing

Importing this module registers the device for the rest of the process.
"""

import contextlib
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _foreach_utils, backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

backend_registration._setup_privateuseone_for_python_backend("standin")
DEVICE, HOST = torch.device("standin", 0), torch.device("cpu")

_READS = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_unique2"),
    *("repeat_interleave", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_lstsq"),
}
_INDEXES = {"index", "index_put", "index_put_", "_index_put_impl_"}
_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}

#: By (kind, place), where the place is a line of the package.
counts: Counter[tuple[str, str]] = Counter()
_paused = False


def count(kind: str, times: int = 1) -> None:
    if _paused:
        return
    frame: Any = sys._getframe(1)
    while frame and "/learn_lu/" not in frame.f_code.co_filename:
        frame = frame.f_back
    name = frame and frame.f_code.co_filename.rpartition("/learn_lu/")[2]
    counts[kind, f"{name}:{frame.f_lineno}" if frame else "autograd"] += times


@contextlib.contextmanager
def uncounted() -> Iterator[None]:
    global _paused
    before, _paused = _paused, True
    try:
        yield
    finally:
        _paused = before


def is_counting() -> bool:
    return not _paused


class OnDevice(Tensor):
    """Its `values` are an ordinary tensor."""

    values: Tensor
    is_cuda = True
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls: Any, values: Tensor) -> Any:
        values = values.resolve_conj().resolve_neg()
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = Tensor._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        tensor.values = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _execute(operation, args, kwargs or {})

    # With these two, `Module.to` can swap a parameter for one of this class.
    def __tensor_flatten__(self) -> tuple[list[str], None]:
        return ["values"], None

    @staticmethod
    def __tensor_unflatten__(inner: dict[str, Tensor], *_: Any) -> Tensor:
        return OnDevice(inner["values"])

    def __deepcopy__(self, memo: Any) -> Tensor:
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        vars(copy).update(vars(self), values=copy.values)
        return copy

    def __repr__(self) -> str:
        return f"OnDevice({self.values})"

    def __format__(self, form: str) -> str:
        return format(self.cpu(), form)

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def numpy(self, *, force: bool = False) -> np.ndarray:
        if not force:
            raise TypeError("A tensor on the device cannot be converted to numpy. Use cpu() first.")
        return self.detach().cpu().numpy()


class _Generator(torch.Generator):
    """It gives the CPU's numbers, so that runs can be compared."""

    def __new__(cls, device: Any = "cpu") -> Any:
        generator = super().__new__(cls)
        generator.on_device = _is_device(device)
        return generator


def _is_device(device: Any) -> bool:
    return device is not None and torch.device(device).type == DEVICE.type


def _mapped(function: Callable[[Tensor], Any], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_mapped(function, x) for x in value)
    return value


def on_host(values: Any) -> Any:
    """The memory behind tensors on the device, as a kernel sees it."""
    return _mapped(lambda tensor: tensor.values, values)


def _execute(operation: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    there, here = [], []

    def unwrapped(tensor: Tensor) -> Tensor:
        if isinstance(tensor, OnDevice):
            there.append(tensor)
            return tensor.values
        # CUDA takes a scalar from the host as an argument of the kernel.
        here.extend([tensor] if tensor.ndim else [])
        return tensor

    plain, options = _mapped(unwrapped, args), {k: _mapped(unwrapped, v) for k, v in kwargs.items()}
    target, name = kwargs.get("device"), operation.overloadpacket.__name__
    stays = bool(there) if target is None else _is_device(target)
    if not (there or stays):
        return operation(*args, **kwargs)
    if target is not None:
        options["device"] = HOST

    crosses = (name == "_to_copy" and stays != bool(there)) or (name == "copy_" and bool(here))
    if crosses:
        pinned = stays and getattr(args[0], "pinned", False) and kwargs.get("non_blocking")
        count("uploads" if pinned else "waits")
    elif name in _INDEXES and isinstance(args[0], OnDevice):
        indices = [index for index in args[1] if index is not None]
        count("waits", any(i.dtype == torch.bool or not isinstance(i, OnDevice) for i in indices))
        if len(here) > sum(i.ndim > 0 and not isinstance(i, OnDevice) for i in indices):
            raise RuntimeError(f"{operation} was given values from the host.")
    elif there and here:
        raise RuntimeError(f"Expected all tensors to be on the same device, in {operation}.")
    if name in _READS:
        count("waits")
    elif not (crosses or operation.is_view or name in _FREE):
        count("launches")

    out = operation(*plain, **options)
    if name == "_fft_c2r":
        _check_spectrum(out, *plain)
    if not operation._schema.is_mutable:
        return _mapped(OnDevice, out) if stays else out
    if torch.Tag.inplace_view in operation.tags:
        with torch.utils._mode_utils.no_dispatch():
            args[0].as_strided_(out.shape, out.stride(), out.storage_offset())
    return None if out is None else kwargs.get("out", args[0])


def _check_spectrum(
    fields: Tensor, spectrum: Tensor, dims: list[int], scaling: int, _: int
) -> None:
    again = torch.ops.aten._fft_r2c(fields, dims, 2 - scaling, True)
    if (again - spectrum).abs().max() > 1e-4 * spectrum.abs().max():
        count("undefined")


class _Operations(TorchDispatchMode):
    """Catches the operations that make a tensor on the device out of none."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Nothing is compiled here, and hiding from the compiler doubles the cost."""
        return False

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _execute(operation, args, kwargs or {})


class _Functions(TorchFunctionMode):
    """Catches what torch copies from Python's data before any operation is dispatched."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        first_there = bool(args) and isinstance(args[0], OnDevice)
        if function is Tensor.pin_memory:
            args[0].pinned = True
            return args[0]
        if function is Tensor.new_tensor and first_there:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if function in (torch.tensor, torch.as_tensor) and _is_device(kwargs.get("device")):
            return function(*args, **kwargs | {"device": None}).to(DEVICE)
        if function in (Tensor.__getitem__, Tensor.__setitem__) and first_there:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            values = [x if isinstance(x, Tensor) else args[0].new_full((), x) for x in args[2:]]
            args = args[0], tuple(map(_as_index, index)), *values
        if (generator := kwargs.get("generator")) is not None:
            wanted = first_there or _is_device(kwargs.get("device"))
            if getattr(generator, "on_device", False) != wanted:
                raise RuntimeError(f"Expected a generator on the result's device, in {function}.")
        return function(*args, **kwargs)


def _as_index(index: Any) -> Any:
    if not isinstance(index, list | range | np.ndarray):
        return index
    return torch.as_tensor(index, dtype=None if np.size(index) else torch.long)


@contextlib.contextmanager
def available() -> Iterator[torch.device]:
    """The device can be used in this block."""
    # As on CUDA, optimisers then update all parameters in each launch.
    optimisers = sys.modules["torch.optim.optimizer"]
    with (
        mock.patch.object(torch, "Generator", _Generator),
        mock.patch.object(optimisers, "_foreach_supported_types", [OnDevice]),
        mock.patch.object(_foreach_utils, "_foreach_supported_types", [OnDevice]),
        _Operations(),
        _Functions(),
    ):
        yield DEVICE
