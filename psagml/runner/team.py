"""Several processes sharing one run, on `jax.distributed`.

Chunks are independent, so there are no collectives: each process solves its own on its own devices and posts them to
the coordinator's key-value store, from which process 0 collects them. No other port is opened.
"""

import ipaddress
import socket
import time
import warnings
from typing import Any, TypeVar

import jax

from psagml.backend.identity import code_digest
from psagml.errors import InputError, require_count
from psagml.runner import launchers

Item = TypeVar("Item")

HEARTBEAT_SECONDS = 20  # silence after which a process counts as dead, and JAX ends the others
JOIN_SECONDS = 300  # enough for a scheduler to start every process
_POLL_SECONDS = 0.02  # short beside the time of a chunk
_PART_BYTES = 2**21  # under the size limit of the store's messages


class Team:
    """This process's place among the others. The default is a team of one.

    Args:
        size: The number of processes.
        rank: This one's number, from 0.
        store: The client of the coordinator's key-value store, for which JAX has no public type.
    """

    def __init__(self, size: int = 1, rank: int = 0, store: Any = None) -> None:
        self.size = size
        self.rank = rank
        self._store = store
        self._rounds = 0  # each run is a round, whose number is in the names of its entries

    @property
    def leads(self) -> bool:
        """Whether this is process 0, which collects the results and writes the output."""
        return self.rank == 0

    def own_share(self, items: list[Item]) -> list[Item]:
        """The items that fall to this process when they are dealt out in turn."""
        return items[self.rank :: self.size]

    def _wait_for(self, name: str) -> bytes:
        while True:  # polling, unlike a blocking call, lets Ctrl-C through
            try:
                return self._store.key_value_try_get_bytes(f"psagml/{name}")
            except jax.errors.JaxRuntimeError as error:
                if "NOT_FOUND" not in str(error):
                    raise ConnectionError("lost the coordinator: process 0 has died or cannot be reached") from error
                time.sleep(_POLL_SECONDS)

    def _set(self, name: str, content: bytes) -> None:
        self._store.key_value_set_bytes(f"psagml/{name}", content)

    def agree(self, fingerprint: str) -> None:
        """Begin a round, once every process has the same fingerprint for it, team size and code."""
        if self.size == 1:
            return
        self._rounds += 1
        terms = f"{fingerprint} {self.size} {code_digest()}".encode()
        self._set(f"{self._rounds}/run/{self.rank}", terms)
        for rank in range(self.size):
            if self._wait_for(f"{self._rounds}/run/{rank}") != terms:
                raise InputError(
                    f"processes {self.rank} and {rank} were given different channels or settings, "
                    "or run different versions of psagml or JAX"
                )

    def post(self, chunk: int, content: bytes) -> None:
        """Hand process 0 the packed solutions of the chunk that begins at this realization."""
        offsets = range(0, len(content), _PART_BYTES)
        for number, offset in enumerate(offsets):
            self._set(f"{self._rounds}/{chunk}/{number}", content[offset : offset + _PART_BYTES])
        self._set(f"{self._rounds}/{chunk}/parts", str(len(offsets)).encode())

    def collect(self, chunk: int) -> bytes:
        """Wait for what another process posts for this chunk, and take it from the store."""
        parts = int(self._wait_for(f"{self._rounds}/{chunk}/parts"))
        content = b"".join(self._wait_for(f"{self._rounds}/{chunk}/{number}") for number in range(parts))
        self._store.key_value_delete(f"psagml/{self._rounds}/{chunk}")
        return content

    def disband(self) -> None:
        """Wait until process 0 has written the output, so that success here means success of the run."""
        if self._store is not None:
            self.agree("finished")
            jax.distributed.shutdown()


def _check_listening(host: str, port: int, spans_nodes: bool | None, is_users_choice: bool) -> None:
    """Check that process 0 can listen there, and be reached. If it cannot bind, JAX crashes with no message."""
    remedy = "give --coordinator ADDRESS:PORT, with an address at which the other nodes reach process 0"
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        socket.create_server(address, family=family).close()
    except OSError as error:
        raise InputError(f"process 0 cannot listen on {host}:{port} ({error.strerror}); {remedy}") from error
    if spans_nodes is False or not ipaddress.ip_address(address[0]).is_loopback:
        return
    is_meant = is_users_choice and host in ("localhost", "127.0.0.1", "::1")
    where = host if host == address[0] else f"{host}, which here resolves to {address[0]}"
    complaint = f"process 0 would listen on {where}, a loopback address that no other node can reach"
    if spans_nodes and not is_meant:
        raise InputError(f"{complaint}; {remedy}")
    if spans_nodes or not is_meant:
        warnings.warn(f"{complaint}. Unless every process runs on this one, {remedy}", stacklevel=1)


def join(coordinator: str | None, processes: int | None, process_id: int | None, detect: bool) -> Team:
    """Join the other processes, before any JAX computation, and return this one's place among them.

    Args:
        coordinator: HOST:PORT of process 0.
        processes: How many there are.
        process_id: This one's number, from 0.
        detect: Whether to ask the job's launcher for those of the three that are None.
    """
    from jax._src import distributed  # JAX has no public name for its key-value store

    launch = launchers.detect() if detect else launchers.Launch()
    is_users_choice = coordinator is not None
    coordinator = launch.coordinator if coordinator is None else coordinator
    processes = launch.processes if processes is None else processes
    process_id = launch.process_id if process_id is None else process_id
    if detect and coordinator is None:
        raise InputError("this launcher does not publish an address; add --coordinator HOST:PORT to --distributed")
    if coordinator is None or processes is None or process_id is None:
        raise InputError("give all of --coordinator, --processes and --process-id, or --distributed")
    require_count("--processes", processes)
    require_count("--process-id", process_id, 0, processes - 1)
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT, not {coordinator!r}")
    if process_id == 0:
        _check_listening(host.strip("[]"), int(port), processes > 1 and launch.spans_nodes, is_users_choice)
    jax.config.update("jax_cpu_collectives_implementation", None)  # Gloo would listen on the host's own name
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        launchers.own_gpus(launch),
        cluster_detection_method="deactivate",
        initialization_timeout=JOIN_SECONDS,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        coordinator_bind_address=coordinator,
    )
    return Team(processes, process_id, distributed.global_state.client)
