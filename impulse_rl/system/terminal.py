"""What the commands share: errors without tracebacks, exit codes, and a run's messages on screen and in its log."""

import atexit
import gc
import io
import logging
import signal
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from impulse_rl.errors import DirectoryTaken, Diverged, InputError
from impulse_rl.system.files import cannot_write
from impulse_rl.system.phases import phase, showing_phases

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
COLLECT_AFTER = 100_000  # new objects. At the usual 700, collecting takes a tenth of the time of the imports


def exit_code(command: Callable[[], object]) -> int:
    """Run `command`. One that is interrupted may say how to resume, in the text of its KeyboardInterrupt."""
    signal.signal(signal.SIGTERM, _interrupt)
    gc.set_threshold(COLLECT_AFTER)
    atexit.register(_skip_last_collection)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a header from the user's file may not suit the terminal
    try:
        with showing_phases(sys.stderr.isatty()):
            command()
    except BrokenPipeError:  # the reader of our output has gone, as `head` does
        pass
    except OSError as error:  # Hydra makes the directories
        print(f"Error: {cannot_write(Path(error.filename or 'the output'), error)}", file=sys.stderr)
        return BAD_INPUT
    except (InputError, Diverged) as error:
        print(f"Error: {error}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt as stop:
        print(f"Interrupted. To resume, run the same command {stop}".strip(), file=sys.stderr)
        return INTERRUPTED
    return 0


@contextmanager
def loading_torch() -> Iterator[None]:
    """For the import of a module that needs it. Its objects live to the end, so they are never searched for garbage."""
    if "torch" in sys.modules:  # a later job of a sweep, which would freeze the garbage of the one before
        yield
        return
    gc.disable()
    try:
        with phase("Loading PyTorch"):
            yield
            from impulse_rl.system.machine import keep_freed_memory

            keep_freed_memory()
    finally:
        gc.freeze()
        gc.enable()


def _skip_last_collection() -> None:
    """Python would search all of torch for garbage on its way out."""
    if "triton" not in sys.modules:  # CUDA builds load it with an optimizer, and it lists what is left as leaks
        gc.freeze()


def _interrupt(*_: Any) -> None:
    raise KeyboardInterrupt


@contextmanager
def logged(directory: Path, alone: bool) -> Iterator[logging.Logger]:
    """Append a run's messages, and its reason if it fails, to train.log.

    A run that is `alone`, and not in a sweep, also shows them, and leaves no log if it is refused.
    """
    log, text = logging.getLogger("impulse_rl"), io.StringIO()
    screen = logging.StreamHandler(sys.stdout)
    screen.setLevel(logging.INFO if alone else logging.WARNING)
    log.handlers, log.disabled, log.propagate = [logging.StreamHandler(text), screen], False, False
    log.setLevel(logging.DEBUG)
    keep = True
    try:
        yield log
    except BaseException as error:
        log.debug(str(error) if isinstance(error, InputError | Diverged) else traceback.format_exc())
        keep = not isinstance(error, InputError if alone else DirectoryTaken)
        raise
    finally:
        if keep:
            with suppress(OSError), (directory / "train.log").open("a", encoding="utf-8") as file:
                file.write(text.getvalue())


def shown(directory: Path) -> Path:
    return directory.relative_to(Path.cwd()) if directory.is_relative_to(Path.cwd()) else directory
