"""Train a bundle: run or read the transport, reduce it channel by channel, and write the file."""

import os
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np
from tqdm import tqdm

from edgecal._arrays import Floats
from edgecal._bundle import Bundle, load_bundle
from edgecal._bundle.archive import write_archive
from edgecal._errors import InputError
from edgecal._files import check_writable
from edgecal._npsm import PARAMETERS
from edgecal._sources import SOURCES
from edgecal_ground._campaign import Run, run_campaign, settings
from edgecal_ground._detector.description import Description
from edgecal_ground._detector.reader import load_description
from edgecal_ground._engines import load_engine
from edgecal_ground._surrogate.design import latin_hypercube
from edgecal_ground._training import moments
from edgecal_ground._training.channel import Trained, calibrated_weights, train_resolution, train_source
from edgecal_ground._training.library import RecordLibrary
from edgecal_ground._training.spectra import Axis, reweighted_spectra

DESIGN_POINTS = 200
CORRECTION_EVENTS = 2_000_000


def scan_runs(description: Description) -> list[Run]:
    return [Run(description.bare(), kev, description.scan_events) for kev in moments.SCAN_KEV]


def training_runs(description: Description) -> list[Run]:
    return [
        *(Run(description, name, events) for name, events in description.sources),
        *scan_runs(description),
    ]


def train(
    detector: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    engine: str = "builtin",
    records: str | os.PathLike[str] | None = None,
    keep_records: bool = False,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> Bundle:
    """Train a model of a detector and write it to `output`.

    Transport goes into the folder `OUTPUT.records`, from which an interrupted run resumes.

    Args:
        detector: A shipped name or a TOML file.
        records: Train from these deposit records instead of running `engine`.
        keep_records: Leave `OUTPUT.records` in place afterwards.
        jobs: Processes for transport; by default one a core.
    """
    description, target = load_description(detector), Path(output)
    check_writable(target)
    if records is not None:
        return train_from_records(description, Path(records), target, seed=seed, jobs=jobs, progress=progress)
    folder = target.with_name(target.name + ".records")
    run_campaign(
        load_engine(engine), training_runs(description), folder, seed=seed, jobs=jobs, progress=progress
    )
    bundle = train_from_records(description, folder, target, seed=seed, jobs=jobs, progress=progress)
    if not keep_records:
        for path in (*folder.glob("*.npz"), *folder.glob(".*.partial")):
            path.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()
    return bundle


@dataclass(frozen=True)
class _Inputs:
    """`scan` has the single lines. `tagged` stands in for records that do not count scatters."""

    description: Description
    records: RecordLibrary
    scan: RecordLibrary
    tagged: RecordLibrary
    design: Floats
    seed: int


def train_from_records(
    description: Description, folder: Path, target: Path, *, seed: int, jobs: int | None, progress: bool
) -> Bundle:
    records = RecordLibrary(folder)
    names = _source_names(description, records, folder)
    builtin = load_engine("builtin")
    for name in names:
        expected = settings(builtin, Run(description, name, 0))["geometry_sha256"]
        if records.geometries[name] not in (None, expected):
            raise InputError(
                f"{folder}: its {name} records were made for another geometry than {description.name}"
            )

    has_scan = set(moments.SCAN_KEV) <= set(records.lines_kev)
    missing = [] if has_scan else scan_runs(description)
    events = min(description.sources[0][1], CORRECTION_EVENTS)
    missing += [
        Run(description, name, events) for name in names if not next(records.events(name, None)).tagged
    ]
    priors = np.array(description.priors)
    design = latin_hypercube(priors, DESIGN_POINTS, seed)
    crystals = range(len(description.crystals)) if len(description.crystals) > 1 else ()
    channels = {"sum": None} | {f"crystal-{index + 1}": index for index in crystals}
    result = Trained({})
    with tempfile.TemporaryDirectory(dir=target.parent, suffix=".records") as scratch:
        run_campaign(
            builtin, missing, Path(scratch), seed=seed, jobs=jobs, progress=progress and bool(missing)
        )
        own = RecordLibrary(scratch) if missing else records
        inputs = _Inputs(description, records, records if has_scan else own, own, design, seed)
        shards = 2 * len(channels) * sum(len(records.paths[name]) for name in names)
        with tqdm(total=shards, desc="reweighting", unit="shard", disable=not progress, mininterval=1) as bar:
            entries = {
                label: result.add(label, _train_channel(inputs, names, crystal, bar.update))
                for label, crystal in channels.items()
            }
    manifest = {
        "name": description.name,
        "title": description.title,
        "edgecal_version": version("edgecal"),
        "engine": {"name": records.engine, "settings": records.settings, "scan_engine": inputs.scan.engine},
        "seed": seed,
        "design_points": DESIGN_POINTS,
        "priors": dict(zip(PARAMETERS, description.priors, strict=True)),
        "channels": entries,
        "detector_toml": description.text,
    }
    write_archive(target, manifest, result.members)
    return load_bundle(target.absolute())


def _source_names(description: Description, records: RecordLibrary, folder: Path) -> list[str]:
    """Every source in the records that has an edge, those of the description first."""
    wanted = dict.fromkeys([*(name for name, _ in description.sources), *SOURCES])
    names = [name for name in wanted if name in records.paths]
    if not names:
        raise InputError(f"{folder}: holds no records of a source with a clear edge ({', '.join(SOURCES)})")
    return names


def _train_channel(
    inputs: _Inputs, names: Sequence[str], crystal: int | None, tick: Callable[[], object]
) -> Trained:
    records, priors = inputs.records, np.array(inputs.description.priors)
    records.on_shard = lambda: None
    scan = {kev: moments.peak_moments(inputs.scan.events(kev, crystal), kev) for kev in moments.SCAN_KEV}
    response = moments.photon_response(scan)
    resolution = train_resolution(response, priors.mean(axis=1), inputs.seed)
    result = Trained({"resolution": resolution.entry, "sources": {}}, resolution.members)
    records.on_shard = tick
    for name in names:
        source = SOURCES[name]
        sums = moments.edge_sums(records.events(name, crystal), source, len(records.paths[name]))
        correction = None
        if not sums.tagged:
            if inputs.tagged is records or name not in inputs.tagged.paths:
                raise InputError(f"{name}: some shards have line_kev and scatters and some do not")
            stand_in = moments.edge_sums(inputs.tagged.events(name, crystal), source, 1)
            correction = stand_in.correction(sums.stopping_mev_cm)
        axis = Axis.covering(source, inputs.description.fwhm_percent_at_662)
        weights = calibrated_weights(sums, inputs.design)
        spectra, events = reweighted_spectra(records.events(name, crystal), source, axis, weights)
        trained = train_source(
            sums, correction, response, axis, spectra, events, inputs.design, priors, inputs.seed
        )
        result.entry["sources"][name] = result.add(name, trained) | {"primaries": records.primaries[name]}
    return result
