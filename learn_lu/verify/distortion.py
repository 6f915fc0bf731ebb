"""Fit one field's errors as a displacement and a change of amplitude, both at once.

    truth = T*f + g (T*f − mean) + b + white noise,    T(x) = x + d(x)

Each pair has its own displacement d, gain g and added field b. A flexible enough d could mimic
any b, and b any d. So each is a Gaussian field whose spectrum, shared by all pairs, is chosen to
make the errors most likely. A displacement then keeps only the errors that follow the forecast's
slopes more closely than chance would have it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from learn_lu.geometry.grid import Grid
from learn_lu.geometry.lie import lie_operator
from learn_lu.geometry.maps import Map
from learn_lu.geometry.pullback import pull
from learn_lu.geometry.solvers import adjoint, conjugate_gradients
from learn_lu.geometry.spectral import basis_of
from learn_lu.geometry.tensors import Schema
from learn_lu.transport.tensor import TensorFit

#: The shortest wave of a displacement, in cells. A rougher one deforms features beyond telling.
SHORTEST_WAVE = 8
# The white noise, as a share of the squared error. With less, the spectra take longer to settle.
_WHITE_NOISE = 0.2
_INNER_ITERATIONS, _OVER_RELAXATION, _LARGEST_RATIO = 8, 1.5, 30.0
# The fit has converged once position's share has stayed this steady over this many rounds.
_STEADY, _WINDOW = 0.005, 4


@dataclass(frozen=True)
class Distortion:
    #: (pair, axis, *space). It points from the true position to the forecast's.
    displacement: Tensor
    #: (pair, channel, *space): what the displacement changes, √(1 + g) (T*f − f). Half of the gain
    #: comes before the move and half after it, so forecast and truth are treated alike.
    position: Tensor
    converged: bool


def fit_distortion(
    forecast: Tensor, truth: Tensor, observed: Tensor, schema: Schema, grid: Grid, rounds: int
) -> Distortion:
    """Arrays are (pair, channel, *space), and `observed` weighs each value by 0 to 1.

    Every pair must have some error. Each round takes one Gauss–Newton step. It also fits errors
    that were drawn from the present spectra, and scales each band by the real fit's power over
    that fit's. This is MacKay's update, whose fixed point maximises the marginal likelihood.
    """
    count, generator = len(forecast), torch.Generator().manual_seed(0)
    squares = grid.mean(observed * (truth - forecast).double().square())
    unit = grid.broadcast(squares.mean(1, keepdim=True).sqrt()).to(forecast)
    forecast, truth = forecast / unit * grid.wet, truth / unit * grid.wet
    error, importance = truth - forecast, observed * grid.weights * (unit / unit.max()).square()

    # The real pairs and the simulated ones are solved as one batch, the real ones first.
    precision = torch.cat([observed, observed]) * (int(grid.mask.sum()) / _WHITE_NOISE)
    deviation = (precision * grid.weights).rsqrt().nan_to_num(posinf=0)
    noise = deviation * _signs(deviation, generator)

    # A linear fit cannot see a shift that is longer than the features are wide.
    unbiased = truth - grid.broadcast(
        (grid.mean(observed * error) / grid.mean(observed)).nan_to_num()
    )
    d = TensorFit(smoothness=100.0)(forecast, unbiased, schema, grid, observed).displacement
    moved = pull(forecast, Map(d, grid), schema)
    response = _Response(moved, schema, grid)
    spectra = _Spectra(
        response.transpose(precision * noise), response.basis.analyse_vector(d), grid
    )
    waves = torch.cat([spectra.first_guess, torch.zeros_like(spectra.first_guess)])
    draws = _signs(waves[count:], generator)

    shares: list[float] = []
    while True:
        scale = spectra.variance.sqrt()
        simulated = response(torch.cat([draws, draws]) * scale) + noise
        target = truth - moved + response.lie(torch.cat([d, d]))[:count]
        target = torch.cat([target, simulated[count:]])
        waves = waves + _step(response, spectra, precision, target, waves)
        d, gain, _ = response.fields(waves[:count] * scale)
        moved = pull(forecast, Map(d, grid), schema)
        position = (moved - forecast) * (1 + gain).clamp(min=0).sqrt()
        shares.append(float((importance * position * error).sum() / (importance * error**2).sum()))
        steady = len(shares) >= _WINDOW and all(
            abs(share - shares[-1]) < _STEADY for share in shares[-_WINDOW:]
        )
        if steady or len(shares) >= rounds:
            return Distortion(d, position * unit, steady)
        # The real fit stays as it is, while the simulated one scales with its draws.
        waves[:count] /= spectra.update(waves[:count], waves[count:]).sqrt()
        response = _Response(moved, schema, grid)


class _Response:
    """The change L_d θ + g (θ − mean) + b, for the batch [θ, θ].

    It takes the coefficients of d, g and b, as (pair, axis + 2 channel, *wave).
    """

    def __init__(self, state: Tensor, schema: Schema, grid: Grid) -> None:
        state = torch.cat([state, state])
        self.grid, self.basis = grid, basis_of(grid)
        self.lie = lie_operator(state, schema, grid)
        self._anomaly = (state - grid.broadcast(grid.mean(state))) * grid.wet
        self._lie_transpose = adjoint(self.lie, state.new_empty(len(state), grid.ndim, *grid.shape))
        self._per_area = grid.weights.reciprocal().nan_to_num(posinf=0)

    def fields(self, waves: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gain, added = self.basis.synthesise(waves[:, self.grid.ndim :]).chunk(2, 1)
        return self.basis.synthesise_vector(waves[:, : self.grid.ndim]), gain, added

    def __call__(self, waves: Tensor) -> Tensor:
        d, gain, added = self.fields(waves)
        return self.lie(d) + torch.addcmul(added, gain, self._anomaly)

    def transpose(self, change: Tensor) -> Tensor:
        """The adjoint under `grid.mean`."""
        force = self._lie_transpose(change * self.grid.weights) * self._per_area
        amplitude = self.basis.analyse(torch.cat([change * self._anomaly, change], 1))
        return torch.cat([self.basis.analyse_vector(force), amplitude], 1)


class _Spectra:
    """The prior variance of each coefficient. It is even over bands half an octave wide."""

    def __init__(self, probes: Tensor, displacement: Tensor, grid: Grid) -> None:
        """`probes` are the cost's gradients for pure noise, and `displacement` is a first guess."""
        n, wavenumber = grid.ndim, basis_of(grid).wavenumber * grid.cell_size
        channels, lowest = (probes.shape[1] - n) // 2, 2 * math.pi / max(grid.shape)
        self._bands = (2 * (wavenumber / lowest).log2() + 2.25).clamp(min=0).long().flatten()

        def by_part(d: float, gain: float, added: float) -> Tensor:
            values = grid.table([d] * n + [gain] * channels + [added] * channels)
            return values.view(-1, *[1] * wavenumber.ndim)

        # Where features are misplaced, a rough gain would sooner erase them than let them move.
        highest = by_part(max(2 * math.pi / SHORTEST_WAVE, 1.5 * lowest), 1.5 * lowest, math.inf)
        power = probes.square().mean(0)
        free = (wavenumber <= highest) & (power > 1e-12 * self._sum(power))
        members = self._sum(free.to(power)).clamp(min=1)
        #: The cost's mean curvature along the coefficients of each band.
        self.curvature = self._sum(power * free) / members
        # A forecast with next to no slope must not ask for a displacement beyond all bounds.
        self._ceiling = by_part((max(grid.shape) * grid.cell_size / 4) ** 2, 1, 100) / members

        # At first d, g and b each get a third of the error, spread evenly over their bands.
        bands = (free / members).flatten(1).sum(1).view_as(highest).clamp(min=1)
        third = by_part(channels / n, 1, 1) * int(grid.mask.sum()) / _WHITE_NOISE / 3
        variance = (third / (bands * members * self.curvature)).where(free, 0)
        guess = displacement.new_zeros(len(displacement), *power.shape)
        guess[:, :n] = displacement * free[:n]
        variance += free * self._sum(guess.square().mean(0)) / members
        self.variance = variance.minimum(self._ceiling)
        #: Like all unknowns, in units of the prior's standard deviation.
        self.first_guess = guess * self.variance.rsqrt().nan_to_num(posinf=0)

    def update(self, real: Tensor, simulated: Tensor) -> Tensor:
        """Scale each band by the power of the `real` fits over the others', and return that."""
        found, expected = (self._sum(x.square().sum(0)) + 1e-30 for x in (real, simulated))
        ratio = ((found / expected) ** _OVER_RELAXATION).minimum(self._ceiling / self.variance)
        ratio = ratio.clamp(1 / _LARGEST_RATIO, _LARGEST_RATIO)
        self.variance = self.variance * ratio
        return ratio

    def _sum(self, values: Tensor) -> Tensor:
        """(part, *wave): at each coefficient, the total of its band."""
        totals = values.new_zeros(len(values), int(self._bands.max()) + 1)
        return totals.index_add(1, self._bands, values.flatten(1))[:, self._bands].view_as(values)


def _step(
    response: _Response, spectra: _Spectra, precision: Tensor, target: Tensor, waves: Tensor
) -> Tensor:
    """Towards the least of mean(precision (response − target)²) + Σ waves².

    The inner solve is cut short on purpose: the next round goes on from where it stopped.
    """
    scale = spectra.variance.sqrt()
    damping = (1 + spectra.variance * spectra.curvature).rsqrt()
    both = scale * damping

    def normal(x: Tensor) -> Tensor:
        return (both * response.transpose(precision * response(both * x))).addcmul_(damping**2, x)

    misfit = precision * (target - response(scale * waves))
    downhill = both * response.transpose(misfit) - damping * waves
    step, _ = conjugate_gradients(normal, downhill, tolerance=0.02, iterations=_INNER_ITERATIONS)
    return damping * step


def _signs(like: Tensor, generator: torch.Generator) -> Tensor:
    """Random ±1: unit variance, with less sampling noise than a Gaussian has."""
    return (2 * torch.randint(2, like.shape, generator=generator) - 1).to(like)
