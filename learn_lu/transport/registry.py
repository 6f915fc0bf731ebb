"""The estimators by name."""

from dataclasses import fields
from typing import Any

from learn_lu.errors import InputError
from learn_lu.transport.base import Estimator
from learn_lu.transport.monge import Monge
from learn_lu.transport.pot import Sinkhorn
from learn_lu.transport.tensor import TensorFit

ESTIMATORS: dict[str, Any] = {"tensor": TensorFit, "monge": Monge, "pot": Sinkhorn}
# How many pairs `Estimator.tuned` is shown.
TUNING_PAIRS = 4


def make_estimator(method: str, **options: Any) -> Estimator:
    """Options that are None keep their defaults."""
    if method not in ESTIMATORS:
        raise InputError(f"{method!r} is not a method. Choose from {', '.join(ESTIMATORS)}.")
    given = {key: value for key, value in options.items() if value is not None}
    known = [field.name for field in fields(ESTIMATORS[method])]
    if unknown := sorted(set(given) - set(known)):
        raise InputError(f"`{method}` has no option {unknown[0]!r}. It takes {', '.join(known)}.")
    return ESTIMATORS[method](**given)
