"""Where this process stands in a job, from the environment variables that Open MPI, MPICH and Slurm set."""

import os
import re
import zlib
from typing import NamedTuple

from psagml.errors import InputError

_PORTS = range(61_440, 65_536)  # above those that Linux hands out
_VISIBLE_GPUS = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")
_LOOPBACK = "127.0.0.1"
_LOCAL_PREFIXES = ("127.", "::1", "fe80:")  # of addresses that other nodes cannot reach


class Launch(NamedTuple):
    """What a launcher says of this process. Whatever it does not say is None."""

    coordinator: str | None = None  # HOST:PORT of process 0
    processes: int | None = None
    process_id: int | None = None
    local_rank: int | None = None  # among this node's processes
    spans_nodes: bool | None = None


def _number(*variables: str) -> int | None:
    """The whole number in the first of these environment variables that is set."""
    for variable in variables:
        if variable not in os.environ:
            continue
        if not os.environ[variable].isdecimal():
            raise InputError(f"{variable} must be a whole number, not {os.environ[variable]!r}")
        return int(os.environ[variable])
    return None


def _address(host: str | None, *job_names: str | None) -> str | None:
    """HOST:PORT, with a port that follows from the job's names, so that two jobs on one node seldom meet."""
    if not (host and any(job_names)):
        return None
    port = _PORTS[zlib.crc32(repr(job_names).encode()) % len(_PORTS)]
    is_ipv6 = ":" in host
    return f"[{host}]:{port}" if is_ipv6 else f"{host}:{port}"


def _first_node(nodes: str) -> str:
    """The first name in a list of Slurm's, such as rack1n01 in rack[1-2]n[01,04-07],gpu3."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes).partition(",")[0]


def _mpirun_host(uri: str) -> str | None:
    """The address that other nodes are likeliest to reach, in one like 1531576320.0;tcp://10.0.0.1,10.1.0.1:34911."""
    hosts = []
    for listed in re.findall(r"tcp6?://\[?([^;\]]+)\]?:\d+", uri):
        hosts += listed.split(",")
    return min(hosts, key=lambda host: host.startswith(_LOCAL_PREFIXES), default=None)


def _open_mpi() -> Launch:
    size = _number("OMPI_COMM_WORLD_SIZE")
    local_size = _number("OMPI_COMM_WORLD_LOCAL_SIZE")
    spans_nodes = None if local_size is None else local_size != size
    # mpirun gives its own addresses only before version 5.
    uri = os.environ.get("OMPI_MCA_orte_hnp_uri", "")  # noqa: SIM112 (its spelling)
    host = _LOOPBACK if spans_nodes is False else _mpirun_host(uri)
    return Launch(
        coordinator=_address(host, uri.partition(";")[0], os.environ.get("PMIX_NAMESPACE")),
        processes=size,
        process_id=_number("OMPI_COMM_WORLD_RANK"),
        local_rank=_number("OMPI_COMM_WORLD_LOCAL_RANK"),
        spans_nodes=spans_nodes,
    )


def _is_mpich() -> bool:
    if "PMI_RANK" not in os.environ and "PMI_ID" not in os.environ:
        return False
    if "MPI_LOCALRANKID" in os.environ or "SLURM_STEP_NODELIST" not in os.environ:
        return True
    # srun sets PMI's variables too, but then they agree with its own.
    return _number("PMI_SIZE") not in (None, _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"))


def _mpich() -> Launch:
    size = _number("PMI_SIZE")
    local_size = _number("MPI_LOCALNRANKS")
    spans_nodes = None if size is None or local_size is None else local_size != size
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_JOB_NODELIST", "")
    host = _LOOPBACK if spans_nodes is False else _first_node(nodes)
    return Launch(
        # MPICH gives the job no name, so Slurm's stands in, with the folder that all its processes start in.
        coordinator=_address(host, os.environ.get("SLURM_JOB_ID"), os.getcwd()),
        processes=size,
        process_id=_number("PMI_RANK", "PMI_ID"),
        local_rank=_number("MPI_LOCALRANKID"),
        spans_nodes=spans_nodes,
    )


def _slurm() -> Launch:
    nodes = os.environ["SLURM_STEP_NODELIST"]
    lists_several = re.search(r",|\[\d+-", nodes) is not None
    return Launch(
        coordinator=_address(_first_node(nodes), os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_STEP_ID")),
        processes=_number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS"),
        process_id=_number("SLURM_PROCID"),
        # With --gpus-per-task, Slurm itself shows each process its own GPUs alone.
        local_rank=None if "SLURM_GPUS_PER_TASK" in os.environ else _number("SLURM_LOCALID"),
        spans_nodes=lists_several or (_number("SLURM_STEP_NUM_NODES") or 1) > 1,
    )


def detect() -> Launch:
    """What the launcher that started this process says of it."""
    # MPI comes first: inside a Slurm job, its processes inherit the variables of the daemon that srun started.
    if "OMPI_COMM_WORLD_RANK" in os.environ:
        return _open_mpi()
    if _is_mpich():
        return _mpich()
    if "SLURM_STEP_NODELIST" in os.environ:
        return _slurm()
    raise InputError("--distributed found neither Slurm nor Open MPI nor MPICH; start the command with srun or mpirun")


def own_gpus(launch: Launch) -> list[int] | None:
    """A list of one index: this process's GPU among the visible ones. None means that it may use them all."""
    if launch.local_rank is None or "JAX_LOCAL_DEVICE_IDS" in os.environ:
        return None
    counts = [len(os.environ[variable].split(",")) for variable in _VISIBLE_GPUS if variable in os.environ]
    if not counts:
        return [launch.local_rank]
    return None if min(counts) == 1 else [launch.local_rank % min(counts)]
