"""The two-layer ocean of pyqg-jax, as functions of arrays of potential vorticity."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pyqg_jax

# pyqg-jax inverts the potential vorticity in double precision, whatever the state's precision.
jax.config.update("jax_enable_x64", True)

CASES = {"eddy": {}, "jet": {"rek": 7e-8, "delta": 0.1, "beta": 1e-11}}
FINE, COARSE = 256, 64
HOUR, DAY, YEAR = 3600.0, 86400.0, 360  # The year is in days, as in Ross et al. (2023).


class DirectlyInverted(pyqg_jax.qg_model.QGModel):
    """The same model, with the inverse of each wave's 2 × 2 system worked out beforehand.

    pyqg-jax calls LAPACK for each wave in every step. A closure doubles those calls, and two at
    once can wait for each other's threads for ever.
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        with jax.ensure_compile_time_eval():
            k2, f1, f2 = np.asarray(self.wv2, float), self.F1, self.F2
        determinant = np.where(k2 > 0, k2 * (k2 + f1 + f2), np.inf)
        rows = [[k2 + f2, f1 + 0 * k2], [f2 + 0 * k2, k2 + f1]]
        self._inverse = np.float32(-np.array(rows) / determinant)

    def _apply_a_ph(self, state: Any) -> jax.Array:
        return self._inverse[:, 0] * state.qh[0] + self._inverse[:, 1] * state.qh[1]


def ocean(case: str, size: int = COARSE, *, direct: bool = False) -> Any:
    return (DirectlyInverted if direct else pyqg_jax.qg_model.QGModel)(nx=size, **CASES[case])


def started(model: Any, q: jax.Array, dt: float) -> tuple[Any, Any]:
    """A model, closed or not, with its Adams-Bashforth stepper; and its state at q (2, y, x)."""
    stepped = pyqg_jax.steppers.SteppedModel(model, pyqg_jax.steppers.AB3Stepper(dt))
    plain = getattr(model, "model", model)
    state = plain.create_initial_state(jax.random.key(0)).update(q=q)
    if plain is not model:
        state = model.initialize_param_state(state)
    return stepped, stepped.initialize_stepper_state(state)


def advanced(stepped: Any, state: Any, steps: int) -> Any:
    return jax.lax.fori_loop(0, steps, lambda _, now: stepped.step_model(now), state)


def vorticity(state: Any) -> jax.Array:
    return getattr(state.state, "model_state", state.state).q


def recorded(
    model: Any,
    q: jax.Array,
    count: int,
    days: int = 1,
    dt: float = HOUR,
    keep: Callable[[jax.Array], jax.Array] = lambda q: q,
) -> jax.Array:
    """(count, 2, y, x): the state every so many days after q, in one unbroken integration."""
    stepped, start = started(model, q, dt)

    def one(state: Any, _: None) -> tuple[Any, jax.Array]:
        state = advanced(stepped, state, round(days * DAY / dt))
        return state, keep(vorticity(state))

    return jax.lax.scan(one, start, length=count)[1]


def resized(q: Any, model: Any) -> jax.Array:
    """q on a model's grid, by cutting or padding its Fourier series, and through its filter."""
    size, half = model.nx, min(model.nx, q.shape[-1]) // 2
    rows = np.r_[0:half, -half:0]
    waves = jax.numpy.fft.rfft2(q, norm="forward")
    kept = jax.numpy.zeros((*q.shape[:-2], size, size // 2 + 1), waves.dtype)
    kept = kept.at[..., rows, : half + 1].set(waves[..., rows, : half + 1])
    return jax.numpy.fft.irfft2(kept * model.filtr, norm="forward").astype(q.dtype)


def one_day(model: Any, q: jax.Array) -> jax.Array:
    """The stepper starts afresh, as it must when all that it is handed is q."""
    return recorded(model, q, 1)[0]


def black_box(model: Any) -> Callable[[np.ndarray], np.ndarray]:
    """One day of a model, for any number of members (member, 2, y, x)."""
    day = jax.jit(jax.vmap(partial(one_day, model)))

    def step(q: np.ndarray) -> np.ndarray:
        # More members than this no longer fit the cache, and each new number is compiled anew.
        return np.concatenate([day(part) for part in np.split(q, range(16, len(q), 16))])

    return step
