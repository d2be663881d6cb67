"""What makes a solver the same solver, so that its journalled calls may be reused."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from reldsl.arrays import Floats

LENGTH = "/#length"
_ALIAS = "same as "


@dataclass
class Identity:
    """A digest for each part of a solver, under a path such as `function/closure/counts/0`.

    A part that the solver itself changes as it runs (a counter, a log, a cache) is its state and does not count.
    Nor does one with an empty digest, a file that is not there when the first call starts. `fixed` parts always
    count. `opaque` names the types of objects whose contents could not be read. A solver with a template has
    `needs_guard`, which tells the points whose values do not fit their placeholders as they stand.
    """

    parts: dict[str, str] = field(default_factory=dict)
    fixed: set[str] = field(default_factory=set)
    opaque: set[str] = field(default_factory=set)
    needs_guard: Callable[[Floats], bool] | None = None
    _objects: dict[str, object] = field(default_factory=dict)
    _first_paths: dict[int, str] = field(default_factory=dict)

    def add(self, path: str, digest: str, *, fixed: bool = False) -> None:
        """Records the digest of one part."""
        self.parts[path] = digest
        if fixed:
            self.fixed.add(path)

    def met_before(self, path: str, value: object) -> bool:
        """An object that is reached by several paths has its contents under the first only."""
        self._objects[path] = value
        first = self._first_paths.setdefault(id(value), path)
        if first != path:
            self.add(path, _ALIAS + first)
        return first != path

    def state(self, later: Identity) -> list[str]:
        """The paths that differ in `later`, which was taken after a call."""
        paths = (self.parts.keys() | later.parts.keys()) - self.fixed
        changed = {path.removesuffix(LENGTH) for path in paths if self.parts.get(path) != later.parts.get(path)}
        # An object that stays in place is no state just because its first path has become another.
        moved = {path for path in changed if self._is_moved(path, later)}
        moved |= {self._first_paths[id(self._objects[path])] for path in moved}
        changed = {path for path in changed if not _within(path, moved) and not any(_within(m, {path}) for m in moved)}
        changed |= {path for path, digest in self.parts.items() if not digest} - self.fixed
        return sorted(path for path in changed if not _within(path.rpartition("/")[0], changed))

    def _is_moved(self, path: str, later: Identity) -> bool:
        stays = path in self._objects and self._objects[path] is later._objects.get(path)
        return stays and self.parts[path] != later.parts[path]

    def digest(self, state: Collection[str]) -> str:
        """One digest of all parts, except those in or below the paths in `state`."""
        left_out = set(state)
        kept = sorted(item for item in self.parts.items() if not _within(item[0], left_out))
        return hashlib.sha256(json.dumps(kept).encode()).hexdigest()


def _within(path: str, roots: set[str]) -> bool:
    while roots and path:
        if path in roots:
            return True
        path = path.rpartition("/")[0]
    return False
