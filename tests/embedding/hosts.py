"""The C library as a C program sees it, and noises of every kind for it."""

import ctypes
import json
from ctypes import byref, c_double, c_int64, c_void_p

import numpy as np
import torch

import learn_lu as lu
from learn_lu.formats import noise_file
from learn_lu.models.persistence import Persistence
from learn_lu.reading.edges import Edges
from learn_lu.reading.layout import Layout
from tests.api import worlds
from tests.noise.rich import hybrid_noise, rich_noise

OK, BAD_INPUT, BAD_HANDLE, BLOW_UP, NO_PYTHON, FAILURE = range(6)
TENSORS = {"h": "density", "theta": "n_vector", "u,v": "vector"}
NAMES = ["h", "theta", "u", "v"]
INTERVAL = 3600.0


class Library:
    """Loaded into this process, where it joins the Python that is already running."""

    def __init__(self, path):
        self.c = ctypes.CDLL(str(path))
        self.c.learn_lu_error_text.restype = ctypes.c_char_p

    @property
    def text(self):
        return self.c.learn_lu_error_text().decode()

    def try_create(self, path, seed=7, member=0, members=1, options=None):
        noise = c_int64(-1)
        text = json.dumps(options).encode() if isinstance(options, dict) else options
        path = None if path is None else bytes(path)
        return self.c.learn_lu_create(
            byref(noise), path, c_int64(seed), member, members, text
        ), noise

    def create(self, *arguments, **keywords):
        code, noise = self.try_create(*arguments, **keywords)
        assert code == OK, self.text
        return noise

    def perturb(self, noise, state, dt=INTERVAL, before=None, last_error=None, time_of_day=None):
        name = "float" if state.dtype == np.float32 else "double"
        arrays = state, before, last_error
        assert all(x is None or x.flags.c_contiguous for x in arrays)
        first, *others = (None if x is None else c_void_p(x.ctypes.data) for x in arrays)
        clock = None if time_of_day is None else byref(c_double(time_of_day))
        shape = (c_int64 * state.ndim)(*state.shape)
        call = getattr(self.c, f"learn_lu_perturb_{name}")
        return call(noise, first, state.ndim, shape, c_double(dt), *others, clock)

    def channels(self, noise, field):
        first, count = ctypes.c_int(), ctypes.c_int()
        code = self.c.learn_lu_channels(noise, field.encode(), byref(first), byref(count))
        return range(first.value, first.value + count.value) if code == OK else None


def noise_for(fields, kind, **edges):
    """With random modes and weights: "eof", "flow" or "hybrid". Only "flow" has a daily drift."""
    if kind == "eof":
        size = 0.05 * worlds.cell(fields) / INTERVAL**0.5
        times = {"interval": INTERVAL, "correlation_time": 2 * INTERVAL}
        noise = lu.spectral_noise(fields, amplitude=size, modes=3, **times, **edges)
    else:
        layout = Layout.of(fields, Edges(**edges)).with_land_of(fields)
        state, model = layout.read(fields, NAMES, {}, float), Persistence(TENSORS)
        with torch.random.fork_rng():
            rich = (
                rich_noise(layout.grid, INTERVAL)
                if kind == "flow"
                else hybrid_noise(layout.grid, model, state, INTERVAL, cut=True)
            )
        noise = noise_file.encode(rich, layout, "s", inputs=NAMES)
        noise = noise if kind == "flow" else noise.drop_vars("daily_drift")
    return noise.assign_attrs(tensors=json.dumps(TENSORS))


def packed(fields, dtype=float):
    """(..., channel, y, x)"""
    space = ("lat", "lon") if "lat" in fields.dims else ("y", "x")
    values = fields[NAMES].to_dataarray().transpose(..., "variable", *space).values
    return np.array(values, dtype, order="C")


def relax(state, *_):
    """A model that works on arrays and on tensors, in any order of the axes."""
    return state + 0.01 * (1 - state * state / 9)
