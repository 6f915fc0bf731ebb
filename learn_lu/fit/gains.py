"""The few factors on a noise's fitted parts that a descent adjusts, beside any network."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from learn_lu.fit.options import NetworkOptions
from learn_lu.noise.noise import Noise
from learn_lu.noise.tail import Tail

# In a hybrid, Muon's layers take this multiple of the learning rate, and Adam's this fraction.
_MUON = 2
# The local network has few weights, and bears this multiple of all its rates.
_LOCAL = 2
# The multiple for the U-Net's linear paths.
_LINEAR = 3
# The learning rate of the gains, with a hybrid's network to train and without.
_HYBRID_RATE, _RATE = 0.02, 0.06


class _TailGains(nn.Module):
    def __init__(self, tail: Tail) -> None:
        super().__init__()
        parts, bands = (
            tail.amplitude.new_zeros(2, *tail.amplitude[:, :n].shape) for n in (1, None)
        )
        self.parts, self.bands = nn.Parameter(parts), nn.Parameter(bands)

    def forward(self, tail: Tail) -> Tail:
        size, time = (self.parts + self.bands).exp()
        return replace(
            tail, amplitude=tail.amplitude * size, correlation_time=tail.correlation_time * time
        )


class Gains(nn.Module):
    """Logarithms of factors on the drift, the amplitudes and the correlation times."""

    def __init__(self, noise: Noise) -> None:
        super().__init__()
        # The components of a displacement share one factor on each level.
        self._axes = noise.grid.ndim if noise.is_displacement else 1
        shapes = dict.fromkeys(("drift", "last_map", "mode_times"), ())
        shapes |= {"modes": (len(noise.a) // self._axes,)}  # type: ignore[dict-item]
        self.logs = nn.ParameterDict({k: noise.a.new_zeros(shape) for k, shape in shapes.items()})
        tails = {"tail": noise.tail, "remainder": noise.hybrid and noise.hybrid.tail}
        self.tails = nn.ModuleDict({k: _TailGains(tail) for k, tail in tails.items() if tail})

    def forward(self, noise: Noise) -> Noise:
        gain, hybrid = {name: value.exp() for name, value in self.logs.items()}, noise.hybrid
        if hybrid is not None and hybrid.tail is not None:
            hybrid = replace(hybrid, tail=self.tails["remainder"](hybrid.tail))
        if hybrid is not None and hybrid.last_map_weight is not None:
            hybrid = replace(hybrid, last_map_weight=hybrid.last_map_weight * gain["last_map"])
        return replace(
            noise,
            a=noise.a * gain["drift"],
            e=noise.e * noise.grid.broadcast(gain["modes"].repeat(self._axes)),
            correlation_time=noise.correlation_time * gain["mode_times"],
            tail=noise.tail and self.tails["tail"](noise.tail),
            hybrid=hybrid,
        )

    @torch.no_grad()
    def applied(self, noise: Noise) -> Noise:
        return self(noise)

    def groups(self, noise: Noise, settings: NetworkOptions) -> list[dict[str, Any]]:
        """The optimiser's, for these gains and for the noise's network.

        A hybrid's hidden weights take Muon's steps, which need far fewer than Adam's.
        """
        rate, decay = settings.learning_rate, settings.weight_decay
        own = {"params": list(self.parameters()), "lr": _RATE}
        if noise.network is not None:
            weights = list(noise.network.parameters())
            return [own, {"params": weights, "lr": rate, "weight_decay": decay}]
        if noise.hybrid is None or settings.frozen:
            return [own]
        network = noise.hybrid.network
        hidden, stencils, linear = (
            network.hidden_weights(),
            network.stencils(),
            network.linear_paths(),
        )
        special = hidden + stencils + linear
        others = [p for p in network.parameters() if not any(p is q for q in special)]
        rate = rate * _LOCAL if stencils else rate
        return [
            own | {"lr": _HYBRID_RATE},
            *([{"params": stencils, "lr": rate * _MUON}] if stencils else []),
            *([{"params": linear, "lr": rate * _LINEAR}] if linear else []),
            {"params": others, "lr": rate / _MUON, "weight_decay": decay * _MUON},
            {"params": hidden, "lr": rate * _MUON, "weight_decay": decay / _MUON, "muon": True},
        ]
