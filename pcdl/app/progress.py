"""Showing the loops of an inference, and saving their states so that it can resume."""

import hashlib
import sys
import time
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from pcdl.errors import PcdlError
from pcdl.inference.pipeline import ASKED
from pcdl.inference.problem import MIN_REPEATED, Job, Progress, State
from pcdl.io.storage import atomic, check_writable
from pcdl.priors.prior import generator

VERSION = 1
SAVE_SECONDS = 30.0
QUIET_SECONDS = 3.0  # a shorter loop shows no bar


class SavedProgress(Progress):
    """Shows each loop, and keeps its latest state. With a `path`, it saves them all at intervals.

    Args:
        path: The checkpoint, an `.npz` file.
        shown: Whether to show progress bars, and the method that pcdl chooses.
        options: The samplers' options, which are part of what identifies the job.
    """

    def __init__(
        self, path: Any = None, shown: bool = True, options: Mapping | None = None
    ) -> None:
        self.path, self.shown, self.options = path and Path(path), shown, options or {}
        self.arrays: dict[str, np.ndarray] = {}
        self.saved_at = time.monotonic()

    def start(self, job: Job, method: str, reason: str) -> None:
        if self.shown and reason != ASKED:
            print(f'Using method="{method}", because {reason}.', file=sys.stderr)
        if self.path:
            check_writable(self.path)
            identity = _identity(job, method, self.options)
            self.arrays = _read(self.path, identity) if self.path.exists() else identity
            # A job that resumes repeats saved simulations, so these show a change in forward.
            probe = job.model.prior.draw(generator(1, "draw"), max(MIN_REPEATED, job.model.chunk))
            job.simulate("probing forward", probe)

    def expect(self, seconds: float) -> None:
        if self.shown and seconds > QUIET_SECONDS:
            duration = tqdm.format_interval(seconds)
            print(f"Expected time: about {duration}, or more if mixing is slow.", file=sys.stderr)

    def restored(self, name: str, state: State) -> tuple[int, State]:
        steps = int(self.arrays.get(f"{name}/steps", 0))
        tree: Any = jax.tree.structure(state)
        keys = [f"{name}/{i}" for i in range(tree.num_leaves)]
        if not steps or any(key not in self.arrays for key in keys):
            return 0, state  # a loop whose saved state lacks a part starts again
        return steps, tree.unflatten(self.arrays[key][()] for key in keys)

    def loop(self, name: str, step: Callable, state: State, count: int, *done: Any) -> State:
        def kept_step(index: int, state: State) -> State:
            state = jax.block_until_ready(step(index, state))
            self._keep(name, index + 1, state)
            bar.update(index + 1 - bar.n)
            return state

        with tqdm(
            desc=name,
            total=count,
            disable=not self.shown,
            leave=False,
            delay=QUIET_SECONDS,
            mininterval=0.2 if sys.stderr.isatty() else 10.0,
            bar_format="{desc}: {n} of at most {total} steps, in {elapsed}",
        ) as bar:
            return super().loop(name, kept_step, state, count, *done)

    def save(self) -> None:
        if self.arrays:
            with atomic(self.path) as scratch, scratch.open("wb") as file:
                np.savez(file, allow_pickle=False, **self.arrays)
            self.saved_at = time.monotonic()

    def _keep(self, name: str, steps: int, state: Any) -> None:
        if self.path:
            leaves = {f"{name}/{i}": np.asarray(x) for i, x in enumerate(jax.tree.leaves(state))}
            self.arrays |= leaves | {f"{name}/steps": np.array(steps)}
            if time.monotonic() - self.saved_at > SAVE_SECONDS:
                self.save()


def _identity(job: Job, method: str, options: Mapping) -> dict[str, np.ndarray]:
    """Return what tells one job from another, including forward's values for one input."""
    prior, settings = job.model.prior, {"samples": job.samples, "seed": job.seed, **options}
    if job.approximate:
        settings["approximate"] = True
    ensembles = [part.members for part in (prior.parts or {"": prior}).values()]
    content = b"".join(x.tobytes() for x in jax.tree.leaves([job.likelihood, ensembles]))
    digest = hashlib.sha256(repr((method, settings)).encode() + content).digest()
    stack = prior.draw(generator(0, "draw"), 1)
    moments = [f(x, dtype=float) for x in jax.tree.leaves(stack) for f in (np.nanmean, np.nanstd)]
    return {
        "version": np.array(VERSION),
        "observations, members or settings": np.frombuffer(digest, np.uint8),
        "prior": np.array(moments),
        "forward function": job.model.simulate(stack)[0].astype(float),
    }


def _read(path: Path, identity: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    advice = "Delete it, or name another file"
    try:
        with path.open("rb") as file:
            arrays = dict(np.lib.npyio.NpzFile(file))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise PcdlError(f"{path} is not a readable checkpoint ({error}). {advice}") from None
    if arrays.get("version") != VERSION or set(identity) - set(arrays):
        raise PcdlError(f"{path} is not a checkpoint that this release of infer reads. {advice}")
    for what, expected in identity.items():
        found = arrays[what]
        # NaN is no difference, since a simulation's failure may not repeat.
        if found.shape != expected.shape or np.any(abs(found - expected) > 1e-5 * abs(expected)):
            raise PcdlError(f"{path} is the checkpoint of a job with other {what}. {advice}")
    return arrays
