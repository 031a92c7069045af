"""Split transport runs into shards and run them. The shards depend on the seed, never on the jobs."""

import hashlib
import math
import multiprocessing
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path

from tqdm import tqdm

from edgecal._errors import InputError
from edgecal_ground._detector.description import Description
from edgecal_ground._engines import Engine
from edgecal_ground._records import read_header, write_shard


@dataclass(frozen=True)
class Run:
    """`source` is a nuclide's name or a line in keV."""

    description: Description
    source: str | float
    events: int


@dataclass(frozen=True)
class Task:
    """One shard's share of a run."""

    run: Run
    seed: int
    file_name: str


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def plan(runs: Sequence[Run], shard_events: int, seed: int) -> list[Task]:
    tasks = []
    for run in runs:
        label = run.source if isinstance(run.source, str) else f"{run.source:09.4f}keV"
        shards = math.ceil(run.events / shard_events)
        for index in range(shards):
            events = run.events // shards + (index < run.events % shards)
            own_seed = int.from_bytes(hashlib.sha256(f"{seed} {label} {index}".encode()).digest()[:6])
            tasks.append(Task(replace(run, events=events), own_seed, f"{label}-{index:05d}.npz"))
    return tasks


def settings(engine: Engine, run: Run) -> dict[str, object]:
    """What a stored shard must match to be used again."""
    geometry = repr((run.description.regions(), run.description.source))
    return {**engine.settings(), "geometry_sha256": hashlib.sha256(geometry.encode()).hexdigest()[:16]}


def run_campaign(
    engine: Engine,
    runs: Sequence[Run],
    folder: Path,
    *,
    seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> float:
    """Fill `folder` with the runs' shards, keeping those already there.

    Returns:
        CPU seconds of transport, without compilation, tables and writing.
    """
    tasks = plan(runs, engine.shard_events, seed)
    waiting = _still_to_run(engine, tasks, folder)
    if waiting:
        engine.prepare(waiting[0].run.description)
    folder.mkdir(parents=True, exist_ok=True)
    total = sum(task.run.events for task in tasks)
    done = total - sum(task.run.events for task in waiting)
    cpu_seconds = 0.0
    with tqdm(
        total=total, initial=done, desc="transport", unit="event", unit_scale=True, disable=not progress,
        mininterval=1,
    ) as bar:  # fmt: skip
        for task, seconds in _execute(engine, waiting, folder, jobs or available_cores()):
            cpu_seconds += seconds
            bar.update(task.run.events)
    return cpu_seconds


def _still_to_run(engine: Engine, tasks: list[Task], folder: Path) -> list[Task]:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; deposit records go into a folder")
    waiting = {task.file_name: task for task in tasks}
    for path in sorted(folder.glob("*.npz")):
        header, task = read_header(path), waiting.pop(path.name, None)
        if task is None or (header.engine, header.seed, header.settings) != (
            engine.name,
            task.seed,
            {**settings(engine, task.run), "events": task.run.events},
        ):
            raise InputError(f"{path}: was made with other settings; remove it or choose another folder")
    return list(waiting.values())


def _execute(engine: Engine, tasks: list[Task], folder: Path, jobs: int) -> Iterator[tuple[Task, float]]:
    if min(jobs, len(tasks)) <= 1:
        yield from ((task, _run_task(engine, task, folder)) for task in tasks)
        return
    # Forked workers inherit the compiled code, and a user's script needs no __main__ guard.
    context = multiprocessing.get_context("fork" if os.name == "posix" else "spawn")
    with ProcessPoolExecutor(min(jobs, len(tasks)), context) as pool:
        futures = {pool.submit(_run_task, engine, task, folder): task for task in tasks}
        try:
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def _run_task(engine: Engine, task: Task, folder: Path) -> float:
    run = task.run
    engine.prepare(run.description)
    start = time.process_time()
    shard = engine.run(run.description, run.source, run.events, task.seed)
    seconds = time.process_time() - start
    header = replace(shard.header, settings={**settings(engine, run), "events": run.events}, seed=task.seed)
    write_shard(folder / task.file_name, replace(shard, header=header))
    return seconds
