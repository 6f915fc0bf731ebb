"""A user's script for torchrun. `test_processes` runs parts of it alone too, and compares."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

import learn_lu as lu
from learn_lu.errors import BlowUp, InputError
from learn_lu.fit.descent.loop import descend
from learn_lu.fit.descent.processes import shared_sum, sharing, together
from tests.pipeline.runs import DATA, attempt, weather

# Three samples do not divide by two processes, and one leaves the second with none.
BATCHES = {"hybrid": 3, "flow": 1}
TUNED = "noise.calibrate=true noise.calibration.steps=3 noise.calibration.starts=2"
COMMAND = f"{DATA} {TUNED} noise.calibration.leads=1 precision=float64"


def two_fields():
    """Their errors differ, so that the power mean over them is no plain mean."""
    data = weather(24)
    data["q"] = weather(24, speed=-9, seed=1).p ** 2
    return lu.make_pairs(data, precision="float64", progress=False)


def trained(pairs, kind, **options):
    """The gradient of every step, and the noise."""
    gradients, batch = [], BATCHES[kind]

    def record(optimiser, *_):
        found = [p.grad for group in optimiser.param_groups for p in group["params"]]
        gradients.append(torch.cat([g.flatten() for g in found if g is not None]).numpy())

    with register_optimizer_step_pre_hook(record):
        noise = lu.train_noise(
            pairs,
            kind=kind,
            transport={"smoothness": 1.0},
            network={"steps": 3, "batch": batch, "width": 4, "blocks": 1},
            calibration={"steps": 2, "starts": batch, "leads": 2, "validation_leads": 1},
            amplitude=1.0,
            progress=False,
            **options,
        )
    return gradients, noise


def descent_with_a_lost_batch():
    """The last sample of the second batch blows up, and then validation stops the descent."""
    x, batches, ticks = torch.zeros((), requires_grad=True), [], []

    def terms(own):
        if len(batches) == 2 and 1 in own:
            raise BlowUp("lost")
        return sum((x - 50 - i) ** 2 for i in own)

    def loss():
        batches.append(1)
        return shared_sum(terms, 2, x).sqrt()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        groups = [{"params": [x], "lr": 0.1}]
        kept = descend(groups, loss, lambda: (x - 1) ** 2, 100, lambda: ticks.append(1))
    return [kept, len(ticks), str(caught[0].message)]


def main():
    rank, pairs, said = int(os.environ["RANK"]), two_fields(), {}
    for kind in BATCHES:
        gradients, noise = trained(pairs, kind, checkpoint=f"{kind}{rank}.checkpoint")
        np.savez(f"{kind}{rank}.npz", *gradients)
        noise.to_netcdf(f"{kind}{rank}.nc")
    steps, again = trained(pairs, kind, checkpoint=f"{kind}{rank}.checkpoint")
    said["resumed"] = [len(steps), again.identical(noise)]
    with together() as processes, sharing(processes):
        said["descent"] = descent_with_a_lost_batch()
    try:
        trained(pairs, "flow", seed=rank)
    except InputError as error:
        said["other seed"] = str(error)
    said["no file"] = attempt(f"{COMMAND} data.path=missing.nc").error
    said["command"] = vars(attempt(COMMAND))
    Path(f"{rank}.json").write_text(json.dumps(said))


if __name__ == "__main__":
    main()
