"""The process behind the `qcdstream` command."""

import gc

from qcdstream.cli.startup import take_shortcuts


def start() -> None:
    take_shortcuts()
    from qcdstream.cli.main import main

    try:
        main()
    finally:
        gc.freeze()  # or all that is left would be searched for garbage on exit


if __name__ == "__main__":
    start()
