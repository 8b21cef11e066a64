"""A result or an input at a URL.

Such a place has neither locks nor a rename of folders. So a result is made on a file system and then
uploaded: first its manifest, which marks the place as ours, and last the root's metadata, without which no
reader of zarr opens it.
"""

import contextlib
import functools
import hashlib
import posixpath
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heqcore.errors import InputError
from heqcore.files import cache_folder, disk_errors
from heqcore.stores.manifest import MANIFEST, damaged, parse_json, size_and_checksum, unseal_bytes
from heqcore.stores.state import StoreState
from heqcore.stores.store import Store
from heqcore.stores.sweep_output import CHECKSUM_FILE
from heqcore.stores.zarr_layout import METADATA
from heqcore.urls import file_system, shown, url_errors, url_of

if TYPE_CHECKING:
    import xarray as xr

_MANIFESTS = (MANIFEST, CHECKSUM_FILE)
# A store up to this size is read whole before it counts as done.
_VERIFIED_BYTES = 100_000_000
_UNFINISHED = "its upload is not finished"


@dataclass(frozen=True)
class Remote:
    """The folder at a URL. Making one touches nothing."""

    url: str

    def __str__(self) -> str:
        return shown(self.url)

    @property
    def name(self) -> str:
        return posixpath.basename(self.url.partition("?")[0].rstrip("/")) or "out.zarr"

    @property
    def digest(self) -> str:
        """It tells apart the local files for URLs of one name."""
        return _hash(self.url.rstrip("/").encode())

    def read(self, name: str) -> bytes | None:
        """None if there is no such file."""
        with url_errors(self.url), contextlib.suppress(FileNotFoundError, NotADirectoryError):
            system, root = file_system(self.url)
            return system.cat_file(f"{root.rstrip('/')}/{name}")
        return None

    def sizes(self) -> dict[str, int] | None:
        """Of all the files, by their names inside the folder. None for a web server, which lists nothing."""
        with url_errors(self.url):
            system, root = file_system(self.url)
            if "http" in system.protocol:
                return None
            system.invalidate_cache()
            found = system.find(root, detail=True).items()
        return {
            posixpath.relpath(f"/{name.strip('/')}", f"/{root.strip('/')}"): about["size"]
            for name, about in found
            if not name.endswith("/")  # Some programs mark a folder by an empty object.
        }

    def _manifest(self) -> tuple[str, dict[str, Any]]:
        """The name of that which is here, or "", and its content, which is empty if it is damaged."""
        for name in _MANIFESTS:
            if (text := self.read(name)) is not None:
                return name, unseal_bytes(text, str(self))
        return "", {}

    def _damage(self, manifest: dict[str, Any], verify: bool = False) -> str:
        """Without ``verify``, only as far as the sizes tell."""
        if self.read(METADATA) is None:
            return _UNFINISHED
        if not manifest:
            return "its list of checksums has changed"
        sizes = self.sizes()
        for name, expected in manifest["files"].items():
            if (sizes and sizes.get(name) != expected[0]) or (
                verify and list(size_and_checksum(self.read(name) or b"")) != expected
            ):
                return f"{name} is missing or has changed"
        return ""

    def examine(self, verify: bool = True) -> StoreState:
        """As ``Store.examine``, though a large store is checked only by sizes. Half an upload is damaged."""
        name, manifest = self._manifest()
        if name != MANIFEST:
            return StoreState("foreign" if name or self.sizes() else "missing")
        if not manifest:
            return StoreState("damaged", message=self._damage(manifest))
        verify &= sum(size for size, _ in manifest["files"].values()) <= _VERIFIED_BYTES
        return StoreState.from_manifest(manifest, self._damage(manifest, verify))

    state = examine

    def is_sweep(self) -> bool:
        return self._manifest()[0] == CHECKSUM_FILE

    def open(self, verify: bool = False) -> "xr.Dataset":
        """A lazy Dataset, which checks each chunk as it reads it, or with ``verify`` all at once."""
        from heqcore.stores.checked_reader import CheckedFiles, open_checked

        name, manifest = self._manifest()
        if not name:
            if "format_version" not in parse_json(self.read(METADATA) or b"", str(self)).get(
                "attributes", {}
            ):
                raise InputError(f"there is no heqcore result at {self}")
            return Store(local_copy(self.url)).open(verify)  # Without checksums, only a copy can be checked.
        if (damage := self._damage(manifest, verify)) == _UNFINISHED:
            raise InputError(f"{self} is not whole: {damage}. The command that began it finishes it.")
        if damage:
            raise damaged(str(self), damage)
        return open_checked(CheckedFiles(self, manifest["files"]), consolidated=True)

    def upload(self, folder: Path) -> None:
        """Replace what is here with the store in ``folder``, or leave something that no reader opens."""
        names = {file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()}
        (manifest,) = names.intersection(_MANIFESTS)
        if (old := self.sizes() or {}) and manifest not in old:
            raise InputError(f"{self} holds something else, so it is left as it is; choose another URL")
        with url_errors(self.url, writing=True, hint=". The work is kept, and the same command uploads it."):
            system, root = file_system(self.url)

            def there(names: list[str]) -> list[str]:
                return [f"{root.rstrip('/')}/{name}" for name in names]

            # Left in place, an old chunk could stand where the new result has none.
            for stale in there([*old.keys() & {METADATA}, *sorted(old.keys() - names)]):
                system.rm_file(stale)
            for part in ([manifest], sorted(names - {manifest, METADATA}), [METADATA]):
                system.put([str(folder / name) for name in part], there(part))

    def download(self, folder: Path) -> None:
        """Copy all that is here into an empty folder."""
        name, manifest = self._manifest()
        if name and (damage := self._damage(manifest)):
            raise damaged(str(self), damage)
        names = [*manifest["files"], name] if name else list(self.sizes() or ())
        if not names:
            raise InputError(f"there is no file {self}")
        for name in names:
            if not (folder / name).resolve().is_relative_to(folder.resolve()):
                raise InputError(f"{self} names a file outside itself")
        with url_errors(self.url):
            system, root = file_system(self.url)
            system.get(
                [f"{root.rstrip('/')}/{name}" for name in names], [str(folder / name) for name in names]
            )


def store_at(path: Path) -> Store | Remote:
    return Remote(url) if (url := url_of(path)) else Store(path)


@functools.cache
def local_copy(url: str) -> Path:
    """The file, the folder, or a folder of the files that a pattern matches, as they are now, in the cache.

    The runs of a sweep ask again and again, so each command begins by clearing this function's cache.
    """
    remote, cache = Remote(url), cache_folder() / "inputs"
    with disk_errors(cache):
        cache.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        cache.mkdir(mode=0o700, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            copy = Path(scratch, remote.name.replace("*", "_"))
            _fetch(remote, copy)
            files = sorted(filter(Path.is_file, Path(scratch).rglob("*")))
            version = _hash(repr([(file.relative_to(scratch), _file_hash(file)) for file in files]).encode())
            kept = cache / f"{remote.digest}-{version}" / copy.name
            kept.parent.mkdir(exist_ok=True)
            try:
                copy.replace(kept)
            except OSError:  # A folder with the same content is there already.
                if not kept.exists():
                    raise
    return kept


def _fetch(remote: Remote, copy: Path) -> None:
    with url_errors(remote.url):
        system, path = file_system(remote.url)
        system.invalidate_cache()
        if "*" in remote.name and (matches := system.glob(path)):
            return system.get(matches, [str(copy / posixpath.basename(match)) for match in matches])
        if copy.suffix.lower() != ".zarr" and system.isfile(path):
            return system.get_file(path, str(copy))
    remote.download(copy)


def _file_hash(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
