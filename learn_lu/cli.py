"""The command `learn-lu`. Nothing else knows Hydra."""

import argparse
import contextlib
import errno
import os
import re
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from learn_lu.api.defaults import CONFIG_FOLDER
from learn_lu.api.defaults import settings as default_settings
from learn_lu.doctor.command import doctor
from learn_lu.embedding.building import build_library
from learn_lu.errors import InputError
from learn_lu.fit.descent.processes import launched, together
from learn_lu.hydra_input import accept_any_header, for_hydra
from learn_lu.pipeline.config import Config
from learn_lu.pipeline.fitting import assist
from learn_lu.pipeline.folder import Folder
from learn_lu.pipeline.run import run
from learn_lu.reading.summary import describe
from learn_lu.report.comparison import compare
from learn_lu.report.terminal import Terminal
from learn_lu.steps.proposal import first_run
from learn_lu.steps.settings import Ensemble, Split

# What a user can mend: a full disk, a missing permission, a file in the place of a folder.
_FILE_ERRORS = (
    *(errno.ENOSPC, errno.EDQUOT, errno.EFBIG),
    *(errno.EACCES, errno.EROFS),
    *(errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG),
)
_NO_MEMORY = "can't allocate memory|out of memory|bad_alloc"

ConfigStore.instance().store("schema", Config)


def main() -> None:
    with _mistakes_as_messages():
        if sys.argv[1:2] in (["inspect"], ["compare"], ["doctor"], ["build-library"]):
            _subcommand()
        else:
            _run_with_hydra()


def job(settings: DictConfig) -> None:
    """One run, or one job of a sweep."""
    launch = HydraConfig.get()
    if launch.mode == RunMode.MULTIRUN:
        # A mistake is left to Hydra, which runs the other jobs and then names this one.
        config = _typed(settings)
        config.cache = config.cache or str(Path(launch.sweep.dir) / "shared")
        config.output = launch.runtime.output_dir
        _run_in_terminal(config, bars=False)
        return
    with _mistakes_as_messages():
        if settings.stage != "all":
            settings = _recalled(settings, launch.overrides.task)
        _run_in_terminal(_typed(settings), bars=True)


@contextlib.contextmanager
def _mistakes_as_messages() -> Iterator[None]:
    """Users' mistakes end in one message and a non-zero status, with no traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(f"learn-lu: {error}")
    except (HydraException, OmegaConfBaseException, YAMLError, UnicodeError) as error:
        sys.exit(f"learn-lu: {_explain_setting(error)}")
    except (MemoryError, RuntimeError) as error:
        # torch has no error of its own for the CPU's memory.
        if isinstance(error, RuntimeError) and not re.search(_NO_MEMORY, str(error)):
            raise
        sys.exit(f"learn-lu: Out of memory ({error}). Use fewer members, steps or cells.")
    except OSError as error:
        if error.errno not in _FILE_ERRORS:
            raise
        sys.exit(
            f"learn-lu: Cannot use {error.filename or 'the output'}: {error.strerror}. Check the "
            "path, its permissions and the free space."
        )
    except KeyboardInterrupt:
        print("learn-lu: Interrupted. Run the same command to go on.", file=sys.stderr)
        sys.exit(130)


def _run_with_hydra() -> None:
    # Hydra then leaves the errors to us.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    if launched()[1] > 1 and {"-m", "--multirun"} & set(sys.argv[1:]):
        raise InputError("torchrun shares one run among processes. Start a sweep (-m) without it.")
    sys.argv[1:] = for_hydra(sys.argv[1:])
    accept_any_header()
    hydra.main(str(CONFIG_FOLDER), "config", version_base="1.3")(job)()


def _typed(settings: DictConfig) -> Config:
    """Checked against the schema again, since Hydra lets `+misspelt.key=1` pass."""
    given: Any = OmegaConf.to_container(settings)
    return cast(Config, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Config), given)))


def _run_in_terminal(config: Config, *, bars: bool) -> None:
    with together() as processes:
        if processes is not None and processes.rank:
            assist(config, processes)
            return
        with Terminal(bars=bars) as terminal:
            run(config, terminal.progress, processes)
    terminal.summarise(Path(config.output), config.stage)


def _recalled(settings: DictConfig, overrides: list[str]) -> DictConfig:
    """For one stage alone: the settings that its folder was run with, then the new overrides."""
    keys = [override.lstrip("+~").partition("=")[0] for override in overrides]
    saved = Folder(Path(settings.output)).record("config").get("settings")
    if saved is None or "experiment" in keys:
        return settings
    local = {key: settings[key] for key in ("stage", "output", "cache", "device", "compute")}
    merged: Any = OmegaConf.merge(OmegaConf.structured(Config), _literal(saved), local)
    for key in keys:
        if not key.startswith("hydra"):
            value = OmegaConf.select(settings, key)
            OmegaConf.update(merged, key, value, merge=False, force_add=True)
    return merged


def _literal(value: Any) -> Any:
    """Stored text must not be read as an interpolation, which could call a resolver."""
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _subcommand() -> None:
    parser = argparse.ArgumentParser(prog="learn-lu")
    commands = parser.add_subparsers(dest="command")
    inspect = commands.add_parser("inspect", description="Show what is understood of data files.")
    inspect.add_argument("files", nargs="+", help="files, globs, folders or a Zarr URL")
    inspect.add_argument("--variables", nargs="+")
    inspect.add_argument("--level", type=_levels, help="one, or several as in 850,500")
    inspect.add_argument("--member")
    sweep = commands.add_parser("compare", description="One table and one page for a sweep.")
    sweep.add_argument("folder", type=Path, help="the sweep's output folder")
    checks = commands.add_parser("doctor", description="Check and time this machine's fast paths.")
    checks.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    both = ["float32", "float64"]
    checks.add_argument("--precision", dest="precisions", nargs="+", choices=both, default=both)
    checks.add_argument("--size", type=int, default=64, help="cells along a side of the grid")
    checks.add_argument("--rounds", type=int, default=3, help="timed runs of each path")
    library = commands.add_parser("build-library", description="A library for C and Fortran.")
    library.add_argument("folder", type=Path, help="where to put it, its header and its module")
    options = vars(parser.parse_args())
    command = options.pop("command")
    if command == "doctor":
        doctor(**options)
    elif command == "build-library":
        print(build_library(options["folder"]))
    elif command == "compare":
        Terminal(bars=False).show_comparison(compare(options["folder"]))
    else:
        files = options.pop("files")
        usual = default_settings(Split, "split"), default_settings(Ensemble, "ensemble")
        source = files[0] if len(files) == 1 else files
        print(describe(source, **options, plan=partial(first_run, *usual)))


def _levels(text: str) -> str | list[str]:
    return text.strip("[]").split(",") if "," in text else text


def _explain_setting(error: Exception) -> str:
    """Hydra's message, less what concerns its insides. Its advice to add a + would only mislead."""
    text = str(error).strip()
    if isinstance(error, MissingMandatoryValue):
        text = f"{error.full_key} needs a value."
    if "Key 'experiment' not in" in text:
        text += "\nAn experiment's file needs `# @package _global_` as its first line."
    if "Could not find '" in text:
        text = text.replace("\n", "\nA config file's name must end in .yaml.\n", 1)
    if isinstance(error, YAMLError):
        text += "\nLook there for a tab, a no-break space or a missing colon."
    if error.__cause__ is not None and str(error.__cause__).strip() not in text:
        text += f"\n{error.__cause__}"
    text = text.replace("full_key:", "In the key")
    clutter = ("object_type=", "reference_type=", "To append to your config use")
    lines = text.partition("Config search path:")[0].strip().splitlines()
    kept = [line for line in lines if not line.strip().startswith(clutter)]
    return "\n".join([*kept, "`learn-lu --help` lists the groups and every key."])
