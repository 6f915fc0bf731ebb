"""A fit's checkpoint: a NumPy archive of plain arrays, with one of JSON text that orders them."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learn_lu.errors import InputError
from learn_lu.fit.descent.checkpoints import Tree
from learn_lu.formats.stores import check_format, scratch, stamp


def write_checkpoint(path: Path, identity: dict[str, Any], phases: Tree) -> None:
    """The last checkpoint stays until this one is whole and on the disk."""
    arrays: dict[str, Any] = {}

    def named(tensor: Tensor) -> dict[str, str]:
        name = f"array_{len(arrays)}"
        arrays[name] = tensor.detach().cpu().numpy()
        return {"array": name}

    text = json.dumps(stamp() | {"identity": identity, "phases": phases}, default=named)
    with scratch(path) as draft:
        with draft.open("wb") as file:
            np.savez(file, checkpoint=np.frombuffer(text.encode(), np.uint8), **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def read_checkpoint(content: bytes, label: str) -> tuple[dict[str, Any], Tree]:
    """What was being fitted, and its phases."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as arrays:

            def filled(node: dict[str, Any]) -> Any:
                return torch.from_numpy(arrays[node["array"]]) if node.keys() == {"array"} else node

            record = json.loads(arrays["checkpoint"].tobytes(), object_hook=filled)
        check_format(record, label)
        return record["identity"], record["phases"]
    except InputError:
        raise
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError, NotImplementedError) as error:
        raise InputError(f"{label} is no checkpoint of a fit, or is damaged ({error}).") from error
