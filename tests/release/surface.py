"""The names that a release promises to keep."""

import inspect
import re

import yaml

import learn_lu as lu
from learn_lu import cli
from learn_lu.geometry.grid import Grid
from learn_lu.models.registry import MODELS
from learn_lu.transport.registry import ESTIMATORS
from tests.release.cases import learn


def describe():
    groups = {
        str(folder.relative_to(cli.CONFIG_FOLDER)): sorted(f.stem for f in folder.glob("*.yaml"))
        for folder in {file.parent for file in cli.CONFIG_FOLDER.glob("*/**/*.yaml")}
    }
    choices = [f"{g}={o}" for g, options in groups.items() if "/" not in g for o in options]
    return {
        "names": lu.__all__,
        "signatures": {name: parameters(item) for name, item in callables().items()},
        "groups": groups,
        "settings": {choice: overrides(choice) for choice in choices},
        "flags": {command: flags(command) for command in ("inspect", "compare")},
    }


def callables():
    """A model's or an estimator's arguments are config keys too, as in `+model.truncation`."""
    found = {name: getattr(lu, name) for name in lu.__all__}
    found = {n: f for n, f in found.items() if callable(f) and not n.endswith(("Error", "Warning"))}
    methods = {
        lu.LocationPerturbation: ["forward", "reset"],
        lu.Model: ["forward", "move", "invariants", "schema"],
        Grid: ["gradient", "divergence", "mean"],
    }
    for owner, names in methods.items():
        found |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in names}
    found |= {f"model={name}": model for name, model in MODELS.items()}
    return found | {f"transport={name}": method for name, method in ESTIMATORS.items()}


def parameters(item):
    """Each one as "KIND name=default"."""
    return [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(item).parameters.values()
    ]


def overrides(choice):
    """Every key that a group's option brings, with its value, as typed on the command line."""
    settings, group = yaml.safe_load(learn(f"{choice} --cfg job")), choice.partition("=")[0]
    return " ".join(_typed(settings if group == "experiment" else {group: settings[group]}))


def _typed(settings, prefix=""):
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _typed(value, f"{prefix}{key}.")
        else:
            text = yaml.safe_dump([value], default_flow_style=True).strip()[1:-1].replace(" ", "")
            yield f"{prefix}{key}={text}"


def flags(command):
    return sorted(set(re.findall(r"--[\w-]+", learn(f"{command} --help"))))
