"""The one training loop: it resumes, logs, saves, and stops cleanly when asked."""

import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from jax import Array
from jaxtyping import Int, PRNGKeyArray
from ml_collections import ConfigDict
from tqdm import tqdm

from pcdl import training
from pcdl.app import checkpoints
from pcdl.app.config.limits import MAX_PARAMETERS, at_most
from pcdl.app.experiment import Experiment
from pcdl.app.folder import CHECKPOINTS
from pcdl.app.log import Log, Row
from pcdl.app.processes import on_first_process, say
from pcdl.backend import devices
from pcdl.errors import Interrupted, PcdlError, PcdlWarning, reporting_errors
from pcdl.problems.scaling import Scales
from pcdl.surrogate.saving.fingerprints import Probe
from pcdl.training.objectives import Metrics, Variables
from pcdl.training.optimisers import adam
from pcdl.training.step import State, Trainer

Monitor = Callable[[int, Variables], Row]  # gives more columns for the log

MAX_SKIPPED = 25  # non-finite steps in a row
POLL_EVERY = 10  # steps between asking other processes whether to save or stop

DIVERGED = (
    "the loss or its gradient was not finite for {count} steps in a row, up to step {step}. None "
    "of them changed the weights. Lower training.learning_rate, move training.beta towards its "
    "default or reduce the contrast of the inputs; then run with --overwrite, or in a new folder"
)


class Training:
    """The stage that every run has. Building it finds the faults in the model and the optimiser.

    Args:
        experiment: The run's parts.
        objective: What to minimise.
        batch: Gives each step's batch. It depends only on the step, so that a resumed run repeats.
        start: Any variables to start from.
    """

    scales = Scales()  # of the problem that is learned

    def __init__(
        self,
        experiment: Experiment,
        objective: training.Objective,
        batch: Callable[[int], Any],
        start: Variables | None = None,
    ) -> None:
        self.experiment, self.batch, self._start = experiment, batch, start
        self.trainer = _make_trainer(objective, experiment.config.training)
        with reporting_errors("building the model"):
            self.state_shapes = jax.eval_shape(self.trainer.init, experiment.key, batch(0))
        self.shapes = jax.eval_shape(lambda state: state.variables, self.state_shapes)
        self.parameter_count = sum(leaf.size for leaf in jax.tree.leaves(self.shapes["params"]))
        at_most("the number of the model's parameters", self.parameter_count, MAX_PARAMETERS)
        if start and jax.tree.map(np.shape, start) != jax.tree.map(np.shape, self.shapes):
            raise PcdlError(
                "training.start_from names a run whose model differs from this config's"
            )

    @cached_property
    def probe(self) -> Probe:
        return self.experiment.probe(self.scales)

    def announce(self, folder: Path) -> None:
        say(
            f"{self.parameter_count:,} parameters on {jax.device_count()} "
            f"{jax.default_backend()} device(s), in {folder}"
        )

    def fit(self, folder: Path, monitor: Monitor | None = None) -> Variables:
        """Train from the latest checkpoint in `folder`, or else from the start."""
        settings = self.experiment.config.training
        init_key, key = jax.random.split(self.experiment.key)
        state = checkpoints.restore(folder / CHECKPOINTS, self.state_shapes)
        if state is None:
            given = [self._start] if self._start else []  # without it, `init` is traced already
            state = devices.jit(self.trainer.init, optimise=False)(init_key, self.batch(0), *given)
        step = compile_step(self.trainer.step, self.state_shapes, self.batch(0), key)

        def advance(state: State, done: int) -> Any:
            return step(state, devices.split(self.batch(done)), key)

        state = _loop(advance, state, settings, folder, monitor)
        skipped = int(state.skipped)
        if skipped == settings.steps:
            raise PcdlError(DIVERGED.format(count=skipped, step=skipped))
        if skipped:
            warnings.warn(
                f"{skipped} steps were not finite, and skipped", PcdlWarning, stacklevel=2
            )
        return jax.device_get(state).variables


@contextmanager
def having_saved(folder: Path, state: str) -> Iterator[None]:
    """Add to the error of a later stage that the trained model is not lost."""
    try:
        yield
    except PcdlError as error:
        raise PcdlError(
            f"{error}\nThe trained model is saved in {folder}, {state}, and can be loaded"
        ) from error


def _make_trainer(objective: training.Objective, settings: ConfigDict) -> Trainer:
    if settings.batch_size % jax.device_count():
        raise PcdlError(
            f"training.batch_size={settings.batch_size} does not divide among the "
            f"{jax.device_count()} devices: use a multiple of {jax.device_count()}"
        )
    schedule = training.linear_decay if settings.schedule == "linear" else training.one_cycle
    descent = {"muon": training.muon, "adam": adam}.get(settings.optimiser)
    optimiser = optax.chain(
        optax.clip_by_global_norm(settings.clip) if settings.clip else optax.identity(),
        descent(schedule(settings.learning_rate, settings.steps), settings.weight_decay)
        if descent
        else optax.lbfgs(memory_size=50),
    )
    pack: Any = "matrices" if settings.optimiser == "muon" else "vector"
    return training.trainer(objective, optimiser, pack=pack)


def _loop(
    step: Callable[[State, int], Any],
    state: State,
    settings: ConfigDict,
    folder: Path,
    monitor: Monitor | None,
) -> State:
    """Take the remaining steps, with a log and checkpoints in `folder`."""
    state, done, steps = devices.replicate(state), int(state.step), settings.steps
    devices.on_any_process(False)  # nobody writes until everybody has read
    log: Any = on_first_process(Log, folder, done)

    def save() -> None:
        log.save()  # first, so that the log never lags the checkpoint
        checkpoints.save(folder / CHECKPOINTS, state)

    interval = 0.2 if sys.stderr.isatty() else 10  # a cluster's log file keeps every update
    bar = tqdm(desc="training", initial=done, total=steps, mininterval=interval, disable=not log)
    with closing(log) if log else nullcontext(), bar, _deferred_signals() as signals:
        saved_at, streak = time.monotonic(), int(state.skipped_in_a_row)
        while done < steps:
            state, metrics, latest = step(state, done)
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
    return state


def compile_step(step: Any, like: State, batch: Any, key: PRNGKeyArray) -> jax.stages.Compiled:
    """Compile the step for batches like this one. It takes a replicated state and a split batch.

    It uses up its state, so it also returns a copy of `skipped_in_a_row` that outlives the next.
    """

    def watched(*arguments: Any) -> tuple[State, Metrics, Int[Array, ""]]:
        state, metrics = step(*arguments)
        return state, metrics, state.skipped_in_a_row

    state = jax.tree.map(lambda x: x.update(sharding=devices.replicated()), like)
    return devices.jit(watched, donate_argnums=0).lower(state, devices.split(batch), key).compile()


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
