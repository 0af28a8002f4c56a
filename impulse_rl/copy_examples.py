"""`impulse-rl examples`: copy the manual's example files into ./examples."""

import argparse
import sys
from pathlib import Path

from impulse_rl.config.loader import CONF
from impulse_rl.system.files import make_directory, write_bytes
from impulse_rl.system.terminal import exit_code


def main() -> None:
    description = "Copy the manual's example files into ./examples. A file that is already there is kept."
    argparse.ArgumentParser("impulse-rl examples", description=description).parse_args()
    make_directory(directory := Path("examples"))
    sources = sorted(CONF.with_name("examples").iterdir())
    missing = [source for source in sources if not (directory / source.name).exists()]
    for source in missing:
        write_bytes(directory / source.name, source.read_bytes())
    print(f"Copied {len(missing)} files into {directory}/, and kept {len(sources) - len(missing)} that were there.")


if __name__ == "__main__":
    sys.exit(exit_code(main))
