"""Any model that Python can call, behind the interface of a torch one."""

import copy
import inspect
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from learn_lu.errors import InputError, ModelBlowUp, ModelError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Tensors
from learn_lu.models.base import Model, Operation
from learn_lu.models.registry import make_model
from learn_lu.reading.layout import Layout
from learn_lu.reading.own_axes import OwnAxes

Step = Callable[[xr.Dataset, float], xr.Dataset]
_BATCH = "member"


@dataclass(frozen=True)
class _Frame:
    """What turns a tensor into the user's Dataset."""

    layout: Layout
    #: Each field's attributes, in the order of the channels.
    fields: Mapping[str, Mapping[str, Any]]
    axes: OwnAxes


class ArrayModel(Model):
    """A model in NumPy, JAX or anything else that Python can call. It needs no gradient.

    Args:
        step: `step(state, dt)` returns the state `dt` later, in seconds if times are dates. Both
            are Datasets of the fields over `member`, and then your own dimensions in your own
            order and direction. Members are independent, and their number varies between calls.
        tensors: Each field's type, as in `{"q": "density"}`. Or a `Model` or the name of one,
            whose types, `move` and `invariants` then serve.
        land: The value that `step` is given on land. What it returns there is ignored.
    """

    differentiable = False

    def __init__(
        self, step: Step, tensors: Tensors | Model | str | None = None, *, land: float = np.nan
    ) -> None:
        super().__init__()
        self.__name__ = getattr(step, "__name__", type(step).__name__)
        _check_call(step, self.__name__)
        if not isinstance(land, int | float | np.number):
            raise InputError(f"`land` must be a number, such as 0 or NaN; got {land!r}.")
        self.land, self._frame = land, None
        # As a submodule, a step that is a torch module would be copied to another precision.
        vars(self)["step"] = step
        self._like = make_model(tensors) if isinstance(tensors, Model | str) else None
        if tensors is not None:
            self.tensors = tensors if self._like is None else self._like.tensors  # type: ignore[assignment]

    step: Step
    _frame: _Frame | None

    def on(self, layout: Layout, fields: Mapping[str, Mapping[str, Any]], axes: OwnAxes) -> Self:
        """A copy that knows the coordinates of the states that it will be given."""
        model = copy.copy(self)
        model._frame = _Frame(layout, fields, axes)
        return model

    @property
    def attrs(self) -> dict[str, str]:
        """What its pairs must remember, for it to be given the same Datasets later."""
        return {} if self._frame is None else self._frame.axes.attrs

    def move(self, state: Tensor, grid: Grid, operation: Operation) -> Tensor:
        move = super().move if self._like is None else self._like.move
        return move(state, grid, operation)

    def invariants(self, state: Tensor, grid: Grid) -> dict[str, Tensor]:
        invariants = super().invariants if self._like is None else self._like.invariants
        return invariants(state, grid)

    def forward(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        if (frame := self._frame) is None:
            raise InputError(
                "An ArrayModel needs your data's coordinates, so it cannot be called on tensors. "
                "Give it to make_pairs, train_noise, evaluate or run_ensemble, or call its `step`."
            )
        if not state.isfinite().all():
            # The noise blew up and not the model, which the time loop will say.
            return state
        names, batch = list(frame.fields), {_BATCH: len(state)}
        plain = frame.layout.dataset(state, names, batch)  # type: ignore[arg-type]
        given = frame.axes.for_user(plain, _BATCH).assign_coords({_BATCH: np.arange(len(state))})
        try:
            later = self._call(given, frame, dt)
        except Exception as error:
            raise self._raised(error, given, frame, dt) from error
        later = frame.axes.for_layout(self._checked(later, given))
        dtype = plain[names[0]].dtype
        return frame.layout.read(later, names, batch, dtype).to(state.device)  # type: ignore[arg-type]

    def _call(self, given: xr.Dataset, frame: _Frame, dt: float) -> Any:
        """`step` gets arrays of its own, in C order, which it may change in place."""
        fields = {}
        for name, attrs in frame.fields.items():
            values = np.array(given[name].values, order="C")
            if not np.isnan(self.land):
                values[np.isnan(values)] = self.land
            fields[name] = given[name].dims, values, dict(attrs)
        with torch.no_grad():
            return self.step(xr.Dataset(fields, given.coords.copy(deep=True)), float(dt))

    def _raised(self, error: Exception, given: xr.Dataset, frame: _Frame, dt: float) -> ModelError:
        """Members are tried one at a time, to tell which of them the model cannot step."""
        count = given.sizes[_BATCH]

        def fails(member: int) -> bool:
            try:
                self._call(given.isel({_BATCH: [member]}), frame, dt)
            except Exception as again:
                return type(again) is type(error)
            return False

        member = 0 if count == 1 else next(filter(fails, range(count)), None)
        # Training steps back from a blow-up, as it does from NaN, and stops at any other error.
        kind = ModelBlowUp if isinstance(error, ArithmeticError) else ModelError
        detail = f"Its error{_place(error)} was {type(error).__name__}: {error}"
        others_pass = count > 1 and member is not None and (member > 0 or not fails(count - 1))
        if kind is ModelError and others_pass:
            detail += (
                "\nOther members pass. If this means an unstable state, raise an ArithmeticError, "
                "which counts as a blow-up and ends no training."
            )
        return kind(f"The model {self.__name__} raised an error", detail, member, count)

    def _checked(self, later: Any, given: xr.Dataset) -> xr.Dataset:
        """The fields of `later` alone, which must be like those `given`, and finite off land."""
        count, returned = given.sizes[_BATCH], f"The model {self.__name__} returned"

        def refuse(what: str, remedy: str) -> ModelError:
            return ModelError(f"{returned} {what}", remedy, None, count)

        if not isinstance(later, xr.Dataset):
            remedy = "Return a Dataset, as in state.copy(data={name: values})."
            raise refuse("None" if later is None else f"a {type(later).__name__}", remedy)
        fields = {}
        for name, before in given.data_vars.items():
            if name not in later.data_vars:
                raise refuse(f"no field {name!r}", f"Return all of {list(given.data_vars)}.")
            after = later[name].variable
            if dict(after.sizes) != dict(before.sizes):
                remedy = f"Return the shape that it was given, {dict(before.sizes)}."
                raise refuse(f"{name!r} with the shape {dict(after.sizes)}", remedy)
            if after.dtype.kind not in "fiu":
                raise refuse(f"{name!r} as {after.dtype}", "Return real numbers.")
            with np.errstate(over="ignore"):
                values = np.asarray(after.transpose(*before.dims).values, before.dtype)
            sea = np.isfinite(before.values)
            if (lost := (sea & ~np.isfinite(values)).reshape(count, -1).any(1)).any():
                remedy = "Its state was finite, so its own time step may be unstable: shorten it."
                if not sea.all() and np.isnan(self.land):
                    remedy += " If it cannot take NaN on land, give ArrayModel `land=0`."
                what = f"{returned} NaN or infinity in {name!r}"
                raise ModelBlowUp(what, remedy, int(lost.argmax()), count)
            fields[name] = before.dims, values
        for dim in (dim for dim in given.dims if dim in given.coords and dim in later.coords):
            if _reordered(later[dim].values, given[dim].values):
                raise refuse(f"{dim!r} in another order", "Keep the order that it was given.")
        return xr.Dataset(fields)


def _place(error: Exception) -> str:
    """The last line that ran in the step's own file, since the command shows no traceback."""
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    return f", in line {own[-1].lineno} of {Path(own[-1].filename).name}," if own else ""


def _reordered(returned: np.ndarray, given: np.ndarray) -> bool:
    """Labels may be rounded or in other units, as long as they rise and fall alike."""
    return not np.array_equal(returned.argsort(kind="stable"), given.argsort(kind="stable"))


def _check_call(step: Any, label: str) -> None:
    try:
        inspect.signature(step).bind("state", "dt")
    except ValueError:  # Compiled callables have no signature.
        return
    except TypeError as error:
        raise InputError(
            f"The step of an ArrayModel must be a function (state, dt), which {label} is not."
        ) from error
