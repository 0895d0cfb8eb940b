"""The `cadmus-gpu` command. Heavy modules load only once the arguments are known to be good."""

import gc
import importlib
import signal
import sys
import threading
from collections.abc import Sequence
from typing import Any, NoReturn

from .._errors import InputError, SetupError
from .arguments import parse


def entry() -> NoReturn:
    """The whole process. Searching Numba's many objects for garbage would slow a small run."""
    gc.set_threshold(500_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(sys.argv[1:] if argv is None else argv)
    #: False on a rank that leaves the talking to another.
    args.speaks = True
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _terminate)
    try:
        return importlib.import_module(f".{args.command}", __name__).run(args) or 0
    except BrokenPipeError:
        sys.stdout = None  # or Python would complain again as it exits
        return 141
    except KeyboardInterrupt:
        message, status = "Interrupted.", 130
    except MemoryError as error:
        cause = f": {error}" if str(error) else ""
        message, status = (
            f"Out of memory{cause}. Use more ranks, fewer --threads or --min-persistence.",
            1,
        )
    except (InputError, SetupError, OSError) as error:
        message, status = getattr(error, "strerror", None) or str(error), 1
    if args.speaks:
        sys.stderr.write(f"cadmus-gpu: error: {' '.join(message.split())}\n")
    return status


def _terminate(number: int, frame: Any) -> None:
    """Unwind like Ctrl-C, so that temporary files are removed."""
    raise KeyboardInterrupt
