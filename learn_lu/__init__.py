"""Ensembles that perturb the location of fields, learnt from data and conservative to round-off."""

from learn_lu.api.ensembles import run_ensemble
from learn_lu.api.evaluating import evaluate
from learn_lu.api.fitting import fit_noise
from learn_lu.api.inflation import inflate
from learn_lu.api.maps import estimate_maps
from learn_lu.api.module import LocationPerturbation
from learn_lu.api.moving import invert_maps, pullback, pushforward
from learn_lu.api.noise import load_noise, make_noise, spectral_noise
from learn_lu.api.pairs import make_pairs
from learn_lu.api.parameters import transport_parameters
from learn_lu.api.scoring import score
from learn_lu.api.training import train_noise
from learn_lu.errors import InputError, NumericalWarning
from learn_lu.formats.stores import PACKAGE_VERSION as __version__
from learn_lu.models.base import Model
from learn_lu.reading.opening import open_data
from learn_lu.report.evaluation import Evaluation
from learn_lu.steps.array_model import ArrayModel

__all__ = [
    "ArrayModel",
    "Evaluation",
    "InputError",
    "LocationPerturbation",
    "Model",
    "NumericalWarning",
    "__version__",
    "estimate_maps",
    "evaluate",
    "fit_noise",
    "inflate",
    "invert_maps",
    "load_noise",
    "make_noise",
    "make_pairs",
    "open_data",
    "pullback",
    "pushforward",
    "run_ensemble",
    "score",
    "spectral_noise",
    "train_noise",
    "transport_parameters",
]
