"""A Dask cluster as an executor."""

import asyncio
import logging
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from hopfline.runtime.errors import ComputationError, InputError

_CONNECT_TIMEOUT_SECONDS = 5
_ADDRESS_HINT = "Give the address that `dask scheduler` prints, such as tcp://HOST:8786."


@contextmanager
def connect_cluster(address: str) -> Iterator[Executor]:
    """Yield an executor for the Dask cluster whose scheduler listens at `address`."""
    client, mismatch = _create_client(address)
    log = logging.getLogger(__name__)
    try:
        # Similar versions are often compatible, so a mismatch is only a warning.
        if mismatch := mismatch or _describe_version_mismatch("A worker", client.get_versions()["workers"].values()):
            log.warning(f"Warning: {mismatch}")
        if not client.nthreads():
            log.warning("The cluster has no workers yet. The tasks wait for some.")
        yield client.get_executor(pure=False)
    except Exception as error:
        if client.status == "running":
            raise
        if mismatch:
            raise ComputationError(f"The cluster at {address!r} broke off. {mismatch}") from error
        raise ComputationError(f"The scheduler at {address!r} was lost. Run the same again to go on.") from error
    finally:
        client.close()


def _create_client(address: str) -> tuple[Any, str]:
    """Return a client, and a description of any version mismatch with the scheduler."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "A Dask cluster needs the package `distributed`. Install it with: pip install 'hopfline[cluster]'"
        ) from error
    try:
        host, port = distributed.comm.get_address_host_port(address, strict=False)
        if not (host and 0 < port < 2**16):
            raise ValueError("it needs a host, and a port below 65536")
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"{address[:100]!r} is not a scheduler's address ({error}). {_ADDRESS_HINT}") from error
    # Dask logs tracebacks for the errors that are reported here.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)

    async def fetch_versions() -> dict[str, Any]:
        security = distributed.Security().get_connection_args("client")
        async with distributed.rpc(address, connection_args=security) as peer:
            if (role := (await peer.identity())["type"]) != "Scheduler":
                raise ValueError(f"it is a {role}")
            return await peer.versions()

    mismatch = ""
    try:
        # A client would block indefinitely on a port that accepts the connection and never replies.
        versions = asyncio.run(asyncio.wait_for(fetch_versions(), _CONNECT_TIMEOUT_SECONDS))
        mismatch = _describe_version_mismatch("The scheduler", [versions])
        return distributed.Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False), mismatch
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        if mismatch:
            raise InputError(f"Cannot use the cluster at {address[:100]!r}. {mismatch}") from error
        cause = str(error) or f"no reply within {_CONNECT_TIMEOUT_SECONDS} seconds"
        raise InputError(f"No Dask scheduler answers at {address[:100]!r} ({cause}). {_ADDRESS_HINT}") from error


def _describe_version_mismatch(subject: str, reports: Iterable[dict[str, Any]]) -> str:
    """Describe the first of Dask's version `reports` that differs from this machine's. Return "" if none does."""
    from distributed.versions import get_versions

    local = _extract_versions(get_versions())
    for remote in map(_extract_versions, reports):
        if names := [name for name in local if remote[name] != local[name]]:
            actual, expected = (", ".join(f"{name} {side[name]}" for name in names) for side in (remote, local))
            hint = "Install the same versions on all machines."
            return f"{subject} has {actual}, but this machine has {expected}. {hint}"
    return ""


def _extract_versions(report: dict[str, Any]) -> dict[str, str]:
    versions = {name: str(report["packages"].get(name)) for name in ("dask", "distributed", "python")}
    return versions | {"python": ".".join(versions["python"].split(".")[:2])}
