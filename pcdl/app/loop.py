"""The one training loop: it resumes, logs, saves, and stops cleanly when asked."""

import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import jax
from jax import Array
from jaxtyping import Int, PRNGKeyArray
from ml_collections import ConfigDict
from tqdm import tqdm

from pcdl.app import checkpoints
from pcdl.app.log import Log, Row
from pcdl.app.processes import on_first_process
from pcdl.backend import devices
from pcdl.errors import Interrupted, PcdlError, PcdlWarning
from pcdl.training.objectives import Metrics, Variables
from pcdl.training.step import State

MAX_SKIPPED = 25  # non-finite steps in a row
POLL_EVERY = 10  # steps between asking other processes whether to save or stop

DIVERGED = (
    "the loss or its gradient was not finite for {count} steps in a row, up to step {step}. None "
    "of them changed the weights. Lower training.learning_rate, move training.beta towards its "
    "default or reduce the contrast of the inputs; then run with --overwrite, or in a new folder"
)


def train(
    step: Callable[..., Any],
    state: State,
    batch: Callable[[int], Any],
    key: PRNGKeyArray,
    settings: ConfigDict,
    folder: Path,
    monitor: Callable[[int, Variables], Row] | None,
) -> Variables:
    """Train from `state` as the config's `training` settings say, with checkpoints in `folder`.

    `batch` must depend only on the step, so that a resumed run repeats. `monitor` gives more
    columns for the log.
    """
    state, done, steps = devices.replicate(state), int(state.step), settings.steps
    devices.on_any_process(False)  # nobody writes until everybody has read
    log: Any = on_first_process(Log, folder, done)

    def save() -> None:
        log.save()  # first, so that the log never lags the checkpoint
        checkpoints.save(folder / "checkpoints", state)

    with ExitStack() as stack:
        if log:
            stack.callback(log.close)
        bar = stack.enter_context(_progress_bar(done, steps, shown=bool(log)))
        signals = stack.enter_context(_deferred_signals())
        saved_at, streak = time.monotonic(), int(state.skipped_in_a_row)
        while done < steps:
            state, metrics, latest = step(state, devices.split(batch(done)), key)
            # Waiting only for the step before leaves one queued, so no device waits for Python.
            if int(streak) >= MAX_SKIPPED:
                raise PcdlError(DIVERGED.format(count=int(streak), step=done))
            done += 1
            streak = latest
            bar.update()
            if done % settings.log_every == 0 or done == steps:
                row = {name: float(value) for name, value in metrics.items()}
                if monitor:
                    row |= monitor(done, jax.device_get(state).variables)
                shown = "residual" if "residual" in row else "loss"
                bar.set_postfix_str(f"{shown} {row[shown]:.3g}", refresh=False)
                row.pop("step", None)
                on_first_process(Log.append, log, {"step": done} | row)
            if jax.process_count() > 1 and done % POLL_EVERY and done < steps:
                continue
            stopping = devices.on_any_process(bool(signals))
            due = devices.on_any_process(time.monotonic() - saved_at >= settings.checkpoint_seconds)
            if stopping or due or done == steps:
                saved_at = time.monotonic()
                on_first_process(save)
            if stopping:
                raise Interrupted(signals[0] if signals else signal.SIGTERM, done)
    skipped = int(state.skipped)
    if skipped == steps:
        raise PcdlError(DIVERGED.format(count=skipped, step=done))
    if skipped:
        warnings.warn(f"{skipped} steps were not finite, and skipped", PcdlWarning, stacklevel=2)
    return jax.device_get(state).variables


def compile_step(step: Any, like: State, batch: Any, key: PRNGKeyArray) -> jax.stages.Compiled:
    """Compile the step for batches like this one. It takes a replicated state and a split batch.

    It uses up its state, so it also returns a copy of `skipped_in_a_row` that outlives the next.
    """

    def watched(*arguments: Any) -> tuple[State, Metrics, Int[Array, ""]]:
        state, metrics = step(*arguments)
        return state, metrics, state.skipped_in_a_row

    state = jax.tree.map(lambda x: x.update(sharding=devices.replicated()), like)
    return devices.jit(watched, donate_argnums=0).lower(state, devices.split(batch), key).compile()


def _progress_bar(done: int, steps: int, shown: bool) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 10  # a cluster's log file keeps every update
    return tqdm(desc="training", initial=done, total=steps, mininterval=interval, disable=not shown)


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, so that the loop can save before it stops."""
    received: list[int] = []
    numbers = [signal.SIGINT, signal.SIGTERM]
    if threading.current_thread() is not threading.main_thread():
        numbers = []  # Python lets only the main thread handle signals
    previous = [signal.signal(number, lambda n, _: received.append(n)) for number in numbers]
    try:
        yield received
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler or signal.SIG_DFL)
