"""What the command line asks for, in terms that know nothing of Hydra."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from impulse_rl.config.schema import Settings
from impulse_rl.errors import InputError
from impulse_rl.system.workers import Lost


@dataclass(frozen=True)
class Job:
    """One run, with its inputs as they were when the command started."""

    number: int
    directory: Path
    overrides: list[str]
    settings: Settings | InputError  # a job that cannot run carries the reason
    notes: list[str]  # on settings that change nothing
    data_digest: str | None = None

    def valid_settings(self) -> Settings:
        if isinstance(self.settings, InputError):
            raise self.settings
        return self.settings


@dataclass(frozen=True)
class JobEnding:
    """How a job of a sweep ended: a status of summary.json, and the reason if there is no answer."""

    status: str
    message: str | None = None


Work = Callable[[Job], JobEnding]


@dataclass(frozen=True)
class Sweep:
    """A multirun that is planned, and of which nothing is written yet."""

    directory: Path
    jobs: list[Job]
    record: str  # the text of multirun.yaml
    launch: Callable[[Work], list[JobEnding | Lost]]  # does the work of each job, perhaps in other processes
