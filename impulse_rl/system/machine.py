"""The device and the threads to work on, and the memory that this process may really use."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import psutil
import torch

from impulse_rl.errors import InputError

CPU = torch.device("cpu")
USABLE = 0.8  # of the memory; the program itself needs the rest
LARGEST_KEPT = 30 * 2**20  # bytes: just below the size from which glibc hands a block back in any case
MEMBERSHIPS, CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@dataclass(frozen=True, order=True)
class Memory:
    bytes: int
    owner: str  # completes "... has 3 GB"


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    present = ["cpu"]
    if torch.cuda.is_available():
        present += ["cuda", *(f"cuda:{k}" for k in range(torch.cuda.device_count()))]
    if name not in present:
        raise InputError(f"device={name} is not available here. Choose from auto, {', '.join(present)}.")
    return torch.device(name)


@contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def usual_modes() -> Iterator[None]:
    """Set aside those that a host program has chosen for this thread."""
    on_cpu = nullcontext() if torch.get_default_device() == CPU else CPU
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False), on_cpu:
        yield


def keep_freed_memory() -> None:
    """glibc hands a freed block back to the system, and faults it in again, unless it has seen a larger one freed.

    That lasts for the whole process, so it is only for those that we start.
    """
    torch.empty(LARGEST_KEPT, dtype=torch.uint8)


def require_room(needs: Mapping[str, int], device: torch.device = CPU) -> None:
    """`needs` counts the float64 numbers that each setting asks for. Refuse the largest if it cannot fit."""
    setting, memory = max(needs, key=lambda key: needs[key]), memory_of(device)
    needed = needs[setting] * torch.float64.itemsize
    if needed > USABLE * memory.bytes:
        raise InputError(
            f"{setting} needs about {needed / 1e9:,.1f} GB, "
            f"and {memory.owner} has {memory.bytes / 1e9:.1f} GB. Lower it."
        )


def memory_of(device: torch.device) -> Memory:
    """The tightest limit on what `device` can hold for this process."""
    if device.type == "cuda":
        return Memory(torch.cuda.get_device_properties(device).total_memory, f"device={device}")
    return min([Memory(psutil.virtual_memory().total, "this machine"), *_slurm_limits(), *_group_limits()])


def _slurm_limits() -> Iterator[Memory]:
    """Slurm states these in mebibytes, also where it enforces them without a control group. 0 means all."""
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if mebibytes := per_node or per_cpu * cpus:
        yield Memory(mebibytes * 2**20, "this Slurm job")


def _group_limits() -> Iterator[Memory]:
    """Linux limits a container through its control group, or through any group above that."""
    with suppress(OSError):
        for line in MEMBERSHIPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # version 2
                root, name = CONTROL_GROUPS, "memory.max"
            elif "memory" in controllers.split(","):
                root, name = CONTROL_GROUPS / "memory", "memory.limit_in_bytes"
            else:
                continue
            inner = PurePosixPath(group.lstrip("/"))
            for level in (inner, *inner.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    yield Memory(int((root / level / name).read_text()), "this container or job")
