"""The filters of a proposed increment, one a file."""

from learn_lu.noise.filters.base import Filter
from learn_lu.noise.filters.clip import Clip
from learn_lu.noise.filters.diffusion import Diffusion
from learn_lu.noise.filters.spectral_damping import SpectralDamping

#: Every filter that a noise may hold, in the order in which they act.
FILTERS: list[type[Filter]] = [Diffusion, SpectralDamping, Clip]
