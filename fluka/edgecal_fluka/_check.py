"""Short runs that show whether edgecal's decks and routines suit an installation of FLUKA."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgecal._npsm import PAPER_MAP, light_yield
from edgecal_fluka._deck import Job
from edgecal_fluka._jobs import top_kev
from edgecal_fluka._results import Finished, FlukaError, agrees, misplaced_events, to_shard
from edgecal_fluka._runner import Installation
from edgecal_ground._detector.reader import parse_description
from edgecal_ground._training.selection import Events

# High enough for pairs, so that positrons are tested too.
LINE_KEV = 1836.063
NODE_TOLERANCE = 2e-3
DETECTOR = """
format_version = 1
name = "check"
scintillator = { material = "NaI" }
crystals = [
    { shape = "box", size_cm = [10, 10, 10], face_cm = [-5.1, 0, 0] },
    { shape = "cylinder", diameter_cm = 10, length_cm = 10, face_cm = [5.1, 0, 0] },
]
layers = [{ material = "Al", thickness_cm = 0.05 }]
source = { kind = "point", position_cm = [0, 0, 1] }
"""


@dataclass(frozen=True)
class Finding:
    name: str
    passed: bool
    detail: str


def check(installation: Installation, folder: Path, primaries: int) -> Iterator[Finding]:
    try:
        executable = installation.build(folder)
    except FlukaError as error:
        yield Finding("build", False, str(error))
        return
    yield Finding("build", True, f"the routines compile and link with {installation.tools}")
    description = parse_description(DETECTOR, "the check's detector")
    jobs = {
        "recorder": Job(LINE_KEV, primaries, 1, top_kev(LINE_KEV), 2),
        "comscw": Job(LINE_KEV, primaries, 2, top_kev(LINE_KEV), 2, parameters=PAPER_MAP),
        "isotope": Job("Cs-137", primaries, 3, top_kev("Cs-137"), 2),
    }
    for name, job in jobs.items():
        try:
            finished = installation.run(executable, description, job, folder / name)
        except FlukaError as error:
            yield Finding(name, False, str(error))
            continue
        misplaced, events = misplaced_events(finished)
        weight = "weighted by COMSCW" if job.parameters else "with unit weight"
        detail = (
            f"FLUKA {finished.version}, {weight}: DETECT differs on {misplaced} of {events} recorded events"
        )
        yield Finding(name, events > 0 and agrees(misplaced, events), detail)
        if events:
            yield _reweighting(finished) if job.parameters else _peak(name, finished)


def _peak(name: str, finished: Finished) -> Finding:
    line_kev = 661.657 if isinstance(finished.job.source, str) else LINE_KEV
    events = Events(to_shard(finished.job.source, [finished]))
    share = events.full_energy(line_kev).mean()
    return Finding(f"{name} peak", bool(share > 0.05), f"{share:.1%} of events deposit all of {line_kev} keV")


def _reweighting(finished: Finished) -> Finding:
    recording = finished.recording
    assert recording is not None
    binned = recording.rows["deposit_kev"] @ light_yield(recording.stopping_mev_cm, PAPER_MAP)
    error = float(np.abs(binned - recording.rows["light_kev"]).sum() / recording.rows["light_kev"].sum())
    return Finding("reweighting", error < NODE_TOLERANCE, f"light from the records is off by {error:.3%}")
