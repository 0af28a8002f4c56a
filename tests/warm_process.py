"""Run a command in a process forked from one that has already imported the package, which saves seconds."""

import multiprocessing
import os
import runpy
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

CONTEXT = multiprocessing.get_context("forkserver")
OWN = [
    "impulse_rl.experiment.dispatch",
    "impulse_rl.experiment.fleet",
    "impulse_rl.figures.overview",
    "impulse_rl.config.hydra_app",
]
CONTEXT.set_forkserver_preload([*OWN, "torch._dynamo"])  # every optimizer imports the last


def run(module, arguments, cwd, prelude):
    """The program `prelude` is run first."""
    if any("hydra/launcher=joblib" in argument for argument in arguments):  # its workers cannot start from a fork
        return subprocess.run([sys.executable, "-m", module, *arguments], capture_output=True, text=True, cwd=cwd)
    with TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = CONTEXT.Process(target=_main, args=(module, arguments, cwd or Path.cwd(), outputs, prelude))
        process.start()
        process.join()
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in outputs))


def _main(module, arguments, cwd, outputs, prelude):
    exec(prelude, {})
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.chdir(cwd)
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__", alter_sys=True)
