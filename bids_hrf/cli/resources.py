"""Find the cores and memory that the machine, a container or Slurm allows this job."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from bids_hrf.settings import RunSettings
from bids_hrf.threads import visible_cores

MAX_THREADS = 8  # for one fit; more gain little
MAIN_GB = 0.3  # the main process stays beside its workers
_CGROUP = Path("/sys/fs/cgroup")


def _read(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _cgroup_values(root: Path, controller: str, *files: str) -> Iterator[list[int]]:
    """Yield the numbers in these files, for our control group and each one above it."""
    cgroups = {
        Path(line.split(":", 2)[-1].lstrip("/")) for line in _read(Path("/proc/self/cgroup"))
    }
    for folder in {Path(), *cgroups, *(parent for path in cgroups for parent in path.parents)}:
        tokens = [token for file in files for token in _read(root / controller / folder / file)]
        if tokens and all(token.isdigit() for token in tokens):
            yield [int(token) for token in tokens]


def allocated_cores(environment: Mapping[str, str] = os.environ, root: Path = _CGROUP) -> int:
    """Return the smallest of the limits on cores."""
    quotas = [*_cgroup_values(root, "", "cpu.max")]
    quotas += _cgroup_values(root, "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    slurm = environment.get("SLURM_CPUS_PER_TASK") or environment.get("SLURM_CPUS_ON_NODE", "")
    limits = [math.ceil(quota / period) for quota, period in quotas]
    return max(min([visible_cores(), *limits, *([int(slurm)] if slurm.isdigit() else [])]), 1)


def allocated_gb(environment: Mapping[str, str] = os.environ, root: Path = _CGROUP) -> float:
    """Return the smallest of the limits on memory."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for limit_file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [values[0] for values in _cgroup_values(root, *limit_file)]
    cores = environment.get("SLURM_CPUS_ON_NODE") or allocated_cores(environment, root)
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", int(cores))):
        if environment.get(name, "").isdigit() and int(environment[name]):
            limits.append(int(environment[name]) * count * 2**20)
    return min(limits) / 2**30


@dataclass(frozen=True)
class Resources:
    """A job runs ``workers`` fits at once, with ``threads`` each, within its cores and memory."""

    cores: int
    mem_gb: float
    workers: int
    threads: int

    @classmethod
    def share(cls, settings: RunSettings, needs_gb: list[float]) -> "Resources":
        """Divide the cores. A process per fit scales better than threads, if memory allows it."""
        cores = settings.nprocs or allocated_cores()
        mem_gb = settings.mem_gb or 0.9 * allocated_gb()
        if settings.use_plugin:
            return cls(cores, mem_gb, 1, settings.omp_nthreads or 1)
        most = min(settings.omp_nthreads or 1, cores)
        room = int((mem_gb - MAIN_GB) / max(needs_gb, default=1))
        workers = max(min(len(needs_gb), cores // most, room), 1)
        threads = most if settings.omp_nthreads else min(cores // workers, MAX_THREADS)
        return cls(cores, mem_gb, workers, threads)
