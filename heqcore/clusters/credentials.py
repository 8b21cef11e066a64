"""What lets the scheduler, the client and the workers of one sweep know each other, and nobody else.

dask runs the code of whoever reaches one of its ports. So each sweep makes a key and a certificate that
signs itself, which together are one text in PEM format. Both ends of every connection must show it.
"""

import contextlib
import functools
import hashlib
import os
import ssl
import sys
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heqcore.errors import InputError
from heqcore.files import disk_errors
from heqcore.stores.locks import anyone_present, present

if TYPE_CHECKING:
    from distributed import Client, Security

# Before and after now, so that neither a node's wrong clock nor a long sweep matters.
_VALIDITY = timedelta(days=3650)
_FILE = ".credentials-{}.pem"


class WithoutWebServer:
    """A base for dask's servers. Each would also open a port for HTTP, which asks for no certificate."""

    def start_http_server(self, *arguments: Any, **options: Any) -> None:
        pass


def new_credentials() -> str:
    """dask's own ``Security.temporary`` takes far longer, and a node whose clock is behind refuses it."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "heqcore sweep")])
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - _VALIDITY,
        not_valid_after=now + _VALIDITY,
    ).sign(key, hashes.SHA256())
    secret = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return (certificate.public_bytes(Encoding.PEM) + secret).decode()


def mutual_tls(credentials: str) -> "Security":
    """Every setting is given, since dask would take the others from the user's configuration."""
    from distributed import Security

    roles = ("client", "scheduler", "worker")
    return Security(
        require_encryption=True,
        tls_ca_file=credentials,
        tls_ciphers=None,
        tls_min_version=ssl.TLSVersion.TLSv1_3,
        tls_max_version=None,
        **{f"tls_{role}_{part}": credentials for role in roles for part in ("cert", "key")},
    )


def credentials_of(client: "Client") -> str:
    return client.security.tls_worker_key


@contextlib.contextmanager
def credentials_file(folder: Path, credentials: str) -> Iterator[Path]:
    """A file in ``folder`` for the workers of batch jobs. Only its owner can read it."""
    file = folder / _file_name(credentials)
    _remove_abandoned(folder)
    with contextlib.ExitStack() as stack:
        with disk_errors(file):
            stream = stack.enter_context(open(file, "xb", opener=functools.partial(os.open, mode=0o600)))
            stack.callback(file.unlink, missing_ok=True)
            if sys.platform != "win32" and os.fstat(stream.fileno()).st_mode & 0o077:
                raise InputError(
                    f"the file system of {folder} cannot keep a file from other accounts, and with the "
                    "workers' credentials they could run programs as you; choose a run store on another"
                )
            stack.enter_context(present(file))
            stream.write(credentials.encode())
            stream.flush()
            os.fsync(stream.fileno())  # So that other machines see it while it is open here.
        yield file


def read_credentials(file: Path) -> str:
    """Whoever may write to the folder could swap the file, but not its name in the job's script."""
    if _file_name(credentials := file.read_bytes().decode()) != file.name:
        raise InputError(f"{file} does not hold the credentials of this sweep")
    return credentials


def _file_name(credentials: str) -> str:
    return _FILE.format(hashlib.sha256(credentials.encode()).hexdigest()[:32])


def _remove_abandoned(folder: Path) -> None:
    """Those of commands that were killed. An empty one may be about to be locked."""
    for file in folder.glob(_FILE.format("*")):
        with contextlib.suppress(OSError):
            if os.access(file, os.R_OK) and file.stat().st_size and not anyone_present(file):
                file.unlink()
