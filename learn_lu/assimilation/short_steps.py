"""Perturb for a fraction f of a hybrid noise's interval, with no memory between the calls.

The drift must then go as f, and the random part as √f. A hybrid's own short steps take f of both,
and count on the memory to add up.
"""

from dataclasses import replace

import torch
from torch import Tensor

from learn_lu.ensemble.perturbations import Transport
from learn_lu.ensemble.time_loop import Members, perturb_settled
from learn_lu.noise.memory import GaussianDraws
from learn_lu.noise.noise import DAY

# Down to this fraction the random numbers are simply scaled, by at most 2. A network, and any clip,
# would answer larger ones out of proportion.
_SCALED = 0.25 - 1e-9


class _Negated(GaussianDraws):
    def draw(self, size: int, like: Tensor, *, tabulated: bool = False) -> Tensor:
        return -super().draw(size, like, tabulated=tabulated)


def perturb_without_memory(
    transport: Transport,
    start: Members,
    draws: GaussianDraws,
    dt: float,
    *,
    centre: bool,
    before: Tensor | None,
) -> Members:
    """`perturb_settled`, with the fraction dt / interval of a whole interval's variance.

    With δ(z) the whole change for the random numbers z, a very short step takes f of its even part
    and √f of its odd part: ½ (√f + f) δ(z) − ½ (√f − f) δ(−z).
    """
    noise, state, fraction = transport.noise, start.state, dt / transport.noise.interval
    if noise.hybrid is None or fraction >= _SCALED:
        if noise.hybrid is not None and fraction < 1:
            transport = replace(transport, noise=noise.scaled((noise.interval / dt) ** 0.5))
        return perturb_settled(transport, start, draws, dt, centre=centre, before=before)

    def step(weight: float, numbers: GaussianDraws) -> Members:
        """The network must read the same rate of change, and the same time of day."""
        length = weight * noise.interval
        earlier = None if before is None else torch.lerp(state, before, length / dt)
        clock = None if start.clock is None else (start.clock + dt - length) % DAY
        members = replace(start, clock=clock)
        return perturb_settled(transport, members, numbers, length, centre=centre, before=earlier)

    rewind = draws.bookmark(state.device)
    ahead = step((fraction**0.5 + fraction) / 2, draws)
    rewind()
    back = step((fraction**0.5 - fraction) / 2, _Negated(draws.generators, draws.members))
    later, undone = ahead.state, tuple(-d for d in back.maps)
    for d in undone:
        later = transport.pulled(later, transport.pullbacks(d))
    if noise.hybrid.corrects and back.remainder is not None:
        later = transport.conserve(later, -back.remainder, None)
    return replace(ahead, state=later, maps=ahead.maps + undone)
