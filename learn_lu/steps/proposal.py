"""What a first run on a record needs besides the defaults, found as the run itself would."""

from typing import Any

import numpy as np
import xarray as xr

from learn_lu.formats.ensemble_file import DIMENSIONS
from learn_lu.formats.pairs_file import COORDINATES
from learn_lu.formats.stores import require_storable
from learn_lu.reading.times import usual_interval
from learn_lu.steps.periods import longest_lead, plan_pairs
from learn_lu.steps.settings import Ensemble, Split


def first_run(
    split: Split, ensemble: Ensemble, data: xr.Dataset, usable: np.ndarray
) -> dict[str, Any]:
    """Settings by the command's keys. Raises the refusal that no setting would avoid."""
    require_storable(list(map(str, data.data_vars)), [*DIMENSIONS, *COORDINATES])
    times, _ = plan_pairs(data["time"], usual_interval(data["time"]), split, usable, usable)
    leads = [lead for lead in ensemble.lead_list if lead <= longest_lead(times)]
    return {} if leads == ensemble.lead_list else {"ensemble.leads": leads}
