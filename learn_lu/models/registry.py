"""Models by name, by import path, or as the user's own objects."""

import copy
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from learn_lu.errors import InputError
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.tensors import Tensors
from learn_lu.models.advection import Advection
from learn_lu.models.advection_diffusion import AdvectionDiffusion
from learn_lu.models.barotropic import BarotropicVorticity
from learn_lu.models.base import Model
from learn_lu.models.persistence import Persistence
from learn_lu.models.thermal_shallow_water import ThermalShallowWater

MODELS: dict[str, type[Model]] = {
    "thermal_shallow_water": ThermalShallowWater,
    "persistence": Persistence,
    "advection_diffusion": AdvectionDiffusion,
    "advection": Advection,
    "barotropic_vorticity": BarotropicVorticity,
}
_CHOICES = (
    f"Choose from {', '.join(MODELS)}, or give your own as 'package.module:Class' or as a "
    "callable (state, grid, dt) or an ArrayModel."
)


class Wrapped(Model):
    """A user's callable (state, grid, dt) → state as a `Model`."""

    def __init__(self, advance: Callable[[Tensor, Grid, float], Tensor], tensors: Tensors) -> None:
        super().__init__()
        self.advance, self.tensors = advance, tensors

    def forward(self, state: Tensor, grid: Grid, dt: float) -> Tensor:
        later = self.advance(state, grid, dt)
        if not isinstance(later, Tensor) or later.shape != state.shape:
            got = tuple(later.shape) if isinstance(later, Tensor) else type(later).__name__
            raise InputError(
                f"{_label(self.advance)} must return the later state, a tensor of shape "
                f"{tuple(state.shape)}, but returned {got}."
            )
        return later


def make_model(name_or_model: Any, tensors: Tensors | None = None, **options: Any) -> Model:
    """Build or adopt a model.

    Args:
        name_or_model: A key of MODELS; "package.module:Class" or "package.module.Class", looked
            for in the current directory too; a class; a `Model`; or a callable (state, grid, dt).
        tensors: The fields' types, for a class that takes `tensors` or a model that has none. A
            model's own `tensors` come first, since they fix the order of its channels.
        options: Keyword arguments for the class.
    """
    model = _find(name_or_model) if isinstance(name_or_model, str) else name_or_model
    label = name_or_model if isinstance(name_or_model, str) else _label(model)
    if inspect.isclass(model):
        model = _construct(model, label, tensors, options)
    elif options and callable(model):
        raise InputError(
            f"{label} is already built, so it cannot take the options {sorted(options)}. "
            "Set them where you build it, or give its name or class."
        )
    _check_call(model, label)

    own = getattr(model, "tensors", None)
    if isinstance(model, Model) and own is not None:
        return model
    tensors = tensors if own is None else own
    if tensors is None:
        raise _needs_tensors(label)
    if not isinstance(model, Model):
        return Wrapped(model, tensors)
    # A copy keeps the model's own `move` and `invariants`, and leaves the caller's object alone.
    model = copy.copy(model)
    model.tensors = tensors
    return model


def _find(name: str) -> Any:
    if name in MODELS:
        return MODELS[name]
    path, _, attribute = name.rpartition(":" if ":" in name else ".")
    if not all(part.isidentifier() for part in f"{path}.{attribute}".split(".")):
        raise InputError(f"{name!r} is not a model. {_CHOICES}")
    importlib.invalidate_caches()
    try:
        package = path.partition(".")[0]
        if package not in sys.modules and importlib.util.find_spec(package) is None:
            _search_current_directory(package)
        found = importlib.import_module(path)
    except (ImportError, SyntaxError) as error:
        raise InputError(
            f"The model {name!r} cannot be imported: {error}. Its module, and all that it "
            f"imports, must be installed or lie in {Path.cwd()}."
        ) from error
    for part in attribute.split("."):
        if not hasattr(found, part):
            classes = [key for key, value in vars(found).items() if inspect.isclass(value)]
            raise InputError(f"{path} has no {attribute!r}. Its classes are {classes}.")
        found = getattr(found, part)
    return found


def _search_current_directory(package: str) -> None:
    """An installed command lacks it on its path. It stays, for pickles and for later imports."""
    here = Path.cwd()
    if (here / package).is_dir() or (here / f"{package}.py").is_file():
        sys.path.append(str(here))


def _construct(cls: type, label: str, tensors: Tensors | None, options: dict[str, Any]) -> Any:
    # nn.Module's signature accepts anything, and its body nothing.
    bare = cls.__init__ is nn.Module.__init__  # type: ignore[misc]
    signature = inspect.Signature() if bare else inspect.signature(cls)
    parameters = signature.parameters.values()
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
    if not takes_any and (unknown := sorted(set(options) - set(named))):
        known = ", ".join(name for name in named if name != "tensors") or "none"
        raise InputError(f"{label} has no option {unknown[0]!r}. It takes {known}.")
    if tensors is not None and "tensors" in named:
        options = {"tensors": tensors, **options}
    missing = [name for name, p in named.items() if p.default is p.empty and name not in options]
    if "tensors" in missing:
        raise _needs_tensors(label)
    if missing:
        raise InputError(f"{label} needs the option {missing[0]!r}. Set it (model.{missing[0]}).")
    return cls(**options)


def _check_call(model: Any, label: str) -> None:
    if not callable(model):
        raise InputError(f"{label} is not a model, since it cannot be called. {_CHOICES}")
    try:
        signature = inspect.signature(model.forward if isinstance(model, nn.Module) else model)
    except ValueError:  # Compiled callables have none.
        return
    try:
        signature.bind("state", "grid", "dt")
    except TypeError as error:
        raise InputError(
            f"{label} must take (state, grid, dt) and return the later state, but takes "
            f"({', '.join(signature.parameters)}). For a function (state, dt) of Datasets, give "
            "ArrayModel(step)."
        ) from error


def _needs_tensors(label: str) -> InputError:
    return InputError(
        f"{label} needs each field's tensor type. Pass `tensors`, as in {{'h': 'density', "
        "'t': 'scalar'}, or give your own model an attribute of that name."
    )


def _label(model: Any) -> str:
    return getattr(model, "__name__", type(model).__name__)
