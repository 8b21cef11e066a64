"""Where the scheduler of a batch queue's workers listens."""

import contextlib
import ipaddress
import socket
from collections.abc import Callable
from typing import Any

import psutil

from heqcore.errors import InputError


def reachable_options(options: dict[str, Any], nodes: Callable[[], list[str]]) -> dict[str, Any]:
    """The scheduler's ``options``, with a host that the queue's ``nodes`` can reach.

    An interface, an address and ``localhost`` are taken as meant. A host name is looked up, since Debian
    and others give a machine's own name an address that leads every node back to itself.
    """
    if "interface" in options:
        return options
    # Left to itself, dask would find its address from the route to a public one, and listen on all.
    name = str(options.get("host", socket.gethostname()))
    if "host" in options and (name in ("", "localhost") or ":" in name or _is_address(name)):
        return options
    try:
        found = socket.getaddrinfo(name, 0, socket.AF_UNSPEC, socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"the scheduler's host name {name!r} has no address ({error}). {_cure()}") from None
    # dask prefers IPv4.
    addresses = [str(entry[4][0]) for entry in sorted(found, key=lambda entry: entry[0] != socket.AF_INET)]
    if outward := [address for address in addresses if _leads_here(address)]:
        return options | {"host": name if outward == addresses else outward[0]}
    if {_short(node) for node in nodes()} == {_short(socket.gethostname())}:
        return options | {"host": name}
    raise InputError(
        f"the host name {name!r} resolves to {addresses[0]}, where other machines cannot reach "
        f"the scheduler. {_cure()}"
    )


def _is_address(text: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(ipaddress.ip_address(text))
    return False


def _leads_here(text: str) -> bool:
    """Whether the address means this machine to others too."""
    address = ipaddress.ip_address(text)
    return not (address.is_loopback or (address.version == 6 and address.is_link_local))


def _short(name: str) -> str:
    return name.partition(".")[0].lower()


def _cure() -> str:
    interfaces = [
        f"{name} at {entry.address}"
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET and _leads_here(entry.address)
    ]
    choices = f" (this machine has {', '.join(interfaces)})" if interfaces else ""
    return (
        "In the cluster file, set scheduler_options to {host: ADDRESS} or {interface: NAME} on the "
        f"nodes' network{choices}, or to {{host: 127.0.0.1}} if all jobs run on this machine."
    )
