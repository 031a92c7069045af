"""A folder of deposit records, sorted by source."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from edgecal._arrays import Floats
from edgecal._errors import InputError
from edgecal_ground._records import read_header, read_shard, shard_paths
from edgecal_ground._training.selection import Events

# Settings that differ between the runs of one campaign.
_PER_RUN = ("events", "geometry_sha256")


class RecordLibrary:
    """Raises InputError if the shards are from different engines or settings."""

    def __init__(self, records: str | os.PathLike[str]) -> None:
        self.paths: dict[str | float, list[Path]] = defaultdict(list)
        self.primaries: dict[str | float, float] = defaultdict(float)
        self.on_shard: Callable[[], object] = lambda: None
        self._nodes: Floats | None = None
        headers = {path: read_header(path) for path in shard_paths(records)}
        first_path, first = next(iter(headers.items()))
        self.engine = first.engine
        self.settings = {key: value for key, value in first.settings.items() if key not in _PER_RUN}
        self.geometries: dict[str | float, object] = {}
        seen: dict[str, Path] = {}
        for path, header in headers.items():
            shared = {key: value for key, value in header.settings.items() if key not in _PER_RUN}
            geometry = header.settings.get("geometry_sha256")
            if (header.engine, shared, geometry) != (
                self.engine,
                self.settings,
                self.geometries.setdefault(header.source, geometry),
            ):
                raise InputError(f"{path}: has another engine, geometry or settings than {first_path.name}")
            if header.seed is not None and seen.setdefault(repr((header.source, header.seed)), path) != path:
                raise InputError(
                    f"{path}: repeats the seed of another shard, so its events would count twice"
                )
            self.paths[header.source].append(path)
            self.primaries[header.source] += header.primaries
        self.paths = dict(self.paths)

    @property
    def lines_kev(self) -> list[float]:
        return sorted(source for source in self.paths if not isinstance(source, str))

    def events(self, source: str | float, crystal: int | None) -> Iterator[Events]:
        for path in self.paths[source]:
            shard = read_shard(path)
            if self._nodes is None:
                self._nodes = shard.stopping_mev_cm
            if self._nodes.shape != shard.stopping_mev_cm.shape or not np.allclose(
                self._nodes, shard.stopping_mev_cm
            ):
                raise InputError(f"{path}: its stopping_mev_cm differs from the other shards'")
            yield Events(shard, crystal)
            self.on_shard()
