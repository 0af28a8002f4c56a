"""The `impulse-rl` command. It hands over to one of the modules, each of which `python -m` can also run."""

import sys
from difflib import get_close_matches
from importlib import import_module
from importlib.metadata import version

from impulse_rl.errors import InputError
from impulse_rl.system.terminal import exit_code

COMMANDS = {
    "train": "train",
    "act": "act",
    "repeat": "repeat",
    "results": "results",
    "figures": "figures.__main__",
    "examples": "copy_examples",
}


def dispatch() -> None:
    """Without the name of a command, the arguments are those of `train`."""
    first = sys.argv[1] if len(sys.argv) > 1 else ""
    if first == "--version":
        print("impulse-rl", version("impulse-rl"))
        return
    name = sys.argv.pop(1) if first.isalpha() else "train"
    if name not in COMMANDS:
        close = get_close_matches(name, COMMANDS, 1)
        advice = (
            f"Did you mean {close[0]}?" if close else f"Give settings as key=value, or one of {', '.join(COMMANDS)}."
        )
        raise InputError(f"{name!r} is not a command. {advice} --help has examples.")
    import_module(f"impulse_rl.{COMMANDS[name]}").main()


def main() -> int:
    return exit_code(dispatch)


if __name__ == "__main__":
    sys.exit(main())
