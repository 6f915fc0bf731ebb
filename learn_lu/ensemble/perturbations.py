"""The ways a random increment can act on a state: ours, and the two usual ones."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

from torch import Tensor

from learn_lu.ensemble.conservation import add_remainder, non_negative
from learn_lu.errors import InputError
from learn_lu.geometry.folds import Folds
from learn_lu.geometry.grid import Grid
from learn_lu.geometry.layers import Layers
from learn_lu.geometry.lie import ito_drift, lie_derivative
from learn_lu.geometry.maps import flow_displacement
from learn_lu.geometry.pullback import Pullback
from learn_lu.geometry.tensors import DENSITY, Schema
from learn_lu.geometry.volume import from_swept
from learn_lu.models.base import Model
from learn_lu.noise.noise import Noise
from learn_lu.noise.presets import solenoidal, step_drifts

# In units of the tendency's root mean square.
_LARGEST_TENDENCY = 3.0


@dataclass(frozen=True)
class Perturbation(ABC):
    noise: Noise
    model: Model
    folds: Folds = field(default_factory=Folds)

    @abstractmethod
    def apply(self, state: Tensor, increment: Tensor, before: Tensor, dt: float) -> Tensor:
        """Perturb `state`, which the model has just reached from `before`."""

    def applied(
        self, state: Tensor, increment: Tensor, before: Tensor, dt: float
    ) -> tuple[Tensor, Tensor | None]:
        """`apply`, and the displacement of its map if it has one."""
        return self.apply(state, increment, before, dt), None

    def conserve(self, state: Tensor, source: Tensor, flux: Tensor | None) -> Tensor:
        """θ + source + div flux, with the totals of the model's densities kept."""
        return add_remainder(state, source, flux, self.model, self.noise.grid)

    def bounded(self, state: Tensor, before: Tensor) -> Tensor:
        """`state` with no negative value in a field that had none, in the data or `before`."""
        if not self.noise.non_negative:
            return state
        fields = self.noise.non_negative, self.densities
        return Layers.of(self.noise.grid).map(
            lambda grid, new, old: non_negative(new, old, *fields, grid), state, before
        )

    @property
    def densities(self) -> list[int]:
        """The fields whose totals it keeps."""
        fields = self.model.schema(self.noise.grid).fields
        kinds = [field.kind for field in fields for _ in field.names]
        return [channel for channel, kind in enumerate(kinds) if kind == DENSITY]


@dataclass(frozen=True)
class Transport(Perturbation):
    """θ ← T*θ with T = x + increment, or its Itô form θ + M Δt + N_i Δη_i."""

    scheme: str = "finite"
    _drifts: dict[float, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.scheme not in ("finite", "ito"):
            raise InputError(f"`scheme` must be 'finite' or 'ito', got {self.scheme!r}.")
        if self.scheme == "ito" and (self.noise.tail or self.noise.flow_dependent):
            raise InputError(
                "The Itô scheme sums over the modes e_i, so it takes no spectral tail or network. "
                "Use scheme='finite', or plain modes (noise=eof)."
            )

    def apply(self, state: Tensor, increment: Tensor, before: Tensor, dt: float) -> Tensor:
        return self.applied(state, increment, before, dt)[0]

    def applied(
        self, state: Tensor, increment: Tensor, before: Tensor, dt: float
    ) -> tuple[Tensor, Tensor | None]:
        noise, d = self.noise, self.displacement(increment, dt)
        if self.scheme == "finite":
            return self.pulled(state, self.pullbacks(d)), d

        def ito(grid: Grid, state: Tensor, d: Tensor, e: Tensor) -> Tensor:
            def operation(fields: Tensor, schema: Schema) -> Tensor:
                second_order = ito_drift(fields, d.new_zeros(d.shape), e, schema, grid)
                return fields + lie_derivative(fields, d, schema, grid) + dt * second_order

            return self.model.move(state, grid, operation)

        e = noise.e * noise.grid.broadcast(noise.variance_rates(dt).sqrt()[:, None])
        return Layers.of(noise.grid, apart=True).map(ito, state, vectors=[d, e]), d

    def pullbacks(self, displacement: Tensor) -> list[Pullback]:
        """One for each group of levels that share their land."""
        layers = Layers.of_vectors(self.noise.grid)
        parts = zip(layers.split(displacement), layers.grids, strict=True)
        return [Pullback(d, grid, self.folds) for d, grid in parts]

    def pulled(self, state: Tensor, pullbacks: Sequence[Pullback]) -> Tensor:
        layers = Layers.of(self.noise.grid)
        parts = zip(layers.split(state), pullbacks, strict=True)
        return layers.join([self.model.move(part, by.grid, by) for part, by in parts])

    def displacement(self, increment: Tensor, dt: float) -> Tensor:
        noise = self.noise
        if noise.preset is None and not noise.incompressible:
            return from_swept(increment, noise.grid) if noise.swept else increment
        if dt not in self._drifts:
            self._drifts[dt] = step_drifts(noise, dt)
        extra, of_flow = self._drifts[dt]
        d = increment + dt * extra
        if not noise.incompressible or self.scheme == "ito":
            return d
        # x + d keeps volumes only on average. The flow with the same mean keeps them each time.
        w = d - dt * of_flow
        if noise.tail or noise.flow_dependent or noise.daily_drift is not None:
            w = solenoidal(w, noise.grid)
        return flow_displacement(w, noise.grid)


@dataclass(frozen=True)
class MassFixed(Perturbation):
    """θ ← θ + increment, through the mass fixer."""

    def apply(self, state: Tensor, increment: Tensor, before: Tensor, dt: float) -> Tensor:
        return self.conserve(state, increment, None)


@dataclass(frozen=True)
class Additive(MassFixed):
    """θ ← θ + increment, which keeps no total."""

    def conserve(self, state: Tensor, source: Tensor, flux: Tensor | None) -> Tensor:
        return state + source

    @property
    def densities(self) -> list[int]:
        return []


@dataclass(frozen=True)
class Sppt(Additive):
    """Multiply the model's tendency by 1 + r, with one pattern r = increment / dt throughout.

    As in operational use, r is clipped to ±1 so that no tendency changes sign. Scaling a whole
    interval's change amplifies the fastest waves, so the tendency that r multiplies is clipped too.
    """

    def apply(self, state: Tensor, increment: Tensor, before: Tensor, dt: float) -> Tensor:
        grid, change = self.noise.grid, state - before
        size = Layers.of(grid).mean(change.detach().square()).sqrt()
        limit = _LARGEST_TENDENCY * grid.broadcast(size)
        return state + (increment / dt).clamp(-1, 1) * change.clamp(-limit, limit)
