"""Set up the test double of FLUKA, and write the steps that it replays."""

import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil

from edgecal_ground._detector.reader import parse_description

DOUBLE = Path(__file__).parent / "double"
END, STEP, POINT = range(3)
ITEM = np.dtype(
    [
        ("kind", "i4"), ("code", "i4"), ("particle", "i4"), ("losses", "i4"), ("region", "S8"),
        ("loss_gev", "f8", 2), ("path_cm", "f8"),
    ]
)  # fmt: skip

PAIR = """
format_version = 1
name = "pair"
scintillator = { material = "NaI" }
crystals = [
    { shape = "box", size_cm = [10, 10, 10], face_cm = [-5.1, 0, 0] },
    { shape = "box", size_cm = [10, 10, 10], face_cm = [5.1, 0, 0] },
]
layers = [{ material = "Al", thickness_cm = 0.05 }]
source = { kind = "point", position_cm = [0, 0, 2] }
training = { events = 20_000, scan_events = 1000 }
"""


def described(text=PAIR):
    return parse_description(text, "test")


def install_double(root):
    shutil.copytree(DOUBLE / "include", root / "include")
    (root / "bin").mkdir()
    for tool in ("fff", "lfluka", "rfluka"):
        shutil.copy(DOUBLE / f"{tool}_double.sh", root / "bin" / tool)
        (root / "bin" / tool).chmod(0o755)
    flags = ["-c", "-Iinclude", "-ffpe-trap=invalid,zero,overflow"]
    subprocess.run(["gfortran", *flags, DOUBLE / "replay_driver.f90"], cwd=root, check=True)


def step(region, losses_kev, path_cm, particle=3):
    losses = np.pad(np.array(losses_kev, float), (0, 2 - len(losses_kev))) / 1e6
    return STEP, 2, particle, len(losses_kev), region.ljust(8), losses, path_cm


def point(region, kev, code=22, particle=3):
    return POINT, code, particle, 0, region.ljust(8), (kev / 1e6, 0), 0


def write_replay(path, events):
    end = (END, 0, 0, 0, "", (0, 0), 0)
    np.array([item for event in events for item in (*event, end)], ITEM).tofile(path)


def toy_events(line_kev, count=400):
    """Half deposit all of the line, in one crystal or both; the rest let some escape. Not physics."""
    random, events = np.random.default_rng(1), []
    for _ in range(count):
        kev = line_kev * min(random.uniform(0.1, 2), 1)
        first, second = random.choice(["CRYS1", "CRYS2"], 2)
        share, stopping = random.uniform(0.2, 0.8), random.uniform(2, 40, 2)
        parts = (kev - 5) * np.array([share, 1 - share])
        events.append(
            [
                step(first, [parts[0]], parts[0] / 1e3 / stopping[0]),
                point(first, 4.2, code=20, particle=211),
                step(second, [parts[1]], parts[1] / 1e3 / stopping[1]),
                point(second, 0.8),
                point(second, line_kev - kev, code=23, particle=7),
            ]
        )
    return events


def replay_records(path, shard):
    """Built-in records of one crystal, as a step for each node, a point deposit and an escape."""
    deposit = shard.deposit_kev.astype(float)
    local = np.minimum(deposit[:, -1], 0.9)
    deposit[:, -1] -= local
    items = np.zeros((len(deposit), deposit.shape[1] + 3), ITEM)
    items["region"] = b"CRYS1   "
    steps, spot, escape = items[:, :-3], items[:, -3], items[:, -2]
    steps["kind"], steps["particle"], steps["losses"] = STEP, 3, 1
    steps["loss_gev"][..., 0], steps["path_cm"] = deposit / 1e6, deposit / 1e3 / shard.stopping_mev_cm
    spot["kind"], spot["code"], spot["particle"], spot["loss_gev"][:, 0] = POINT, 20, 211, local / 1e6
    escape["kind"], escape["code"], escape["particle"], escape["loss_gev"][:, 0] = POINT, 23, 7, 1e-4
    items[(items["kind"] == END) | (items["loss_gev"][..., 0] > 0)].tofile(path)


def wait_until(condition, limit_s=120):
    deadline = time.monotonic() + limit_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def has_ended(pid):
    """A zombie has ended; where no init reaps it, it stays listed."""
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
