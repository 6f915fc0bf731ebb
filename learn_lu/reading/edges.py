"""The boundaries that a user names, axis by axis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from learn_lu.errors import InputError

COMPONENTS = ("x", "y", "z")
_KINDS = ("periodic", "wall", "open")
Names = str | Iterable[str] | None


@dataclass(frozen=True)
class Edges:
    """The axes that the user has called periodic, walled or open."""

    periodic: Names = None
    walls: Names = None
    open_edges: Names = None

    def kinds(self, dims: Sequence[str], stored: str | None) -> list[str | None]:
        """For each of `dims`, x first: what was said of it, or else what a file `stored`."""
        known = [{dim, letter} for dim, letter in zip(dims, COMPONENTS, strict=False)]
        for names, more in zip(known, ({"lon", "longitude"}, {"lat", "latitude"}), strict=False):
            names |= more
        kinds: list[str | None] = [None] * len(dims)
        if stored and self.periodic is None and len(stored.split()) == len(dims):
            kinds = [kind if kind in _KINDS else None for kind in stored.split()]
        said = set()
        options = (("periodic", self.periodic), ("wall", self.walls), ("open", self.open_edges))
        for kind, given in options:
            if given is not None and not isinstance(given, Iterable):
                raise InputError(f"Boundaries are lists of axes, as in ('x', 'y'); got {given!r}.")
            for name in [given] if isinstance(given, str) else given or ():
                axis = next((p for p, names in enumerate(known) if name in names), None)
                if axis is None or axis in said:
                    raise InputError(
                        f"{name!r} is given two boundaries, or is none of the axes {list(dims)}. "
                        "Name each axis at most once in `periodic`, `walls` and `open_edges`."
                    )
                said.add(axis)
                kinds[axis] = kind
        return kinds
