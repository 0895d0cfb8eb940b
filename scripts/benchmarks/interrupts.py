"""How soon each public call ends after Ctrl-C, at moments spread over its whole length."""

import argparse
import importlib
import signal
import statistics
import sys
import tempfile
import threading
from typing import Any

import numpy as np
from common import REPOSITORY, print_row, timed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edge", type=int, default=160, help="of the volume of noise")
    parser.add_argument("--moments", type=int, default=8)
    args = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    sys.path.insert(0, str(REPOSITORY))
    tests: Any = importlib.import_module("tests.system.test_interrupts")
    print_row("call", "takes", "median wait", "longest wait", header=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, call in tests.public_calls(args.edge, folder).items():
            call()
            seconds, waits = timed(call)[0], []
            for delay in np.linspace(0.001, seconds, args.moments, endpoint=False):
                waits.append(tests.interrupted(call, delay) or 0.0)
                for thread in set(threading.enumerate()) - {threading.current_thread()}:
                    if thread.is_alive():  # an interrupt may land in its start()
                        thread.join()
            figures = seconds, statistics.median(waits), max(waits)
            print_row(name, *(f"{figure:.2f} s" for figure in figures))


if __name__ == "__main__":
    main()
