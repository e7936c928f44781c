"""Let only the first process of a cluster write files and messages."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from pcdl.backend import devices
from pcdl.errors import PcdlError

Result = TypeVar("Result")

MESSAGE_BYTES = 2**14


def say(message: str) -> None:
    if devices.is_first_process():
        print(message, file=sys.stderr, flush=True)


def on_first_process(action: Callable[..., Result], *arguments: Any) -> Result | None:
    """Run `action` on the first process while the others wait, and raise its refusal on all."""
    if jax.process_count() == 1:
        return action(*arguments)
    result, message = None, b""
    try:
        result = action(*arguments) if devices.is_first_process() else None
    except PcdlError as error:
        message = str(error).encode(errors="replace")[:MESSAGE_BYTES]
    padded = np.frombuffer(message.ljust(MESSAGE_BYTES, b"\0"), np.uint8)
    shared = np.asarray(multihost_utils.broadcast_one_to_all(padded), np.uint8)
    message = shared.tobytes().rstrip(b"\0")
    if message:
        raise PcdlError(message.decode(errors="replace"))
    return result
