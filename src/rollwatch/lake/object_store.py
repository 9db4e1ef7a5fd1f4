"""Files under one address, a folder or `s3://`, written so that no reader sees half of one."""

import errno
import hashlib
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from rollwatch.core.files import atomic_file, atomic_folder
from rollwatch.errors import InputError, UnavailableError
from rollwatch.settings.root import Settings

S3 = "s3://"
UNFINISHED = ".partial"
# What S3 answers to a conditional write that came second.
TAKEN = ("PreconditionFailed", "ConditionalRequestConflict")


def safe_name(text: str) -> str:
    """Any name as one part of a path. Names that differ, if only in case, stay different."""
    readable = re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")[:60]
    if readable == text and text:
        return text
    digest = hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()
    return f"{readable}_{digest[:16]}"


@dataclass(frozen=True)
class ObjectStore:
    """Keys are relative paths with `/` between their parts."""

    address: str
    s3_endpoint: str | None = None

    def __post_init__(self) -> None:
        if "://" in self.address and not self.address.startswith((S3, "file://")):
            raise InputError(f"{self.address}: a store is a folder or an s3:// address")

    @classmethod
    def at(cls, address: str | Path, settings: Settings) -> Self:
        return cls(str(address), settings.stores.s3_endpoint)

    @cached_property
    def local(self) -> Path | None:
        """The folder, unless the store is on S3."""
        if self.address.startswith(S3):
            return None
        return Path(self.address.removeprefix("file://")).expanduser().absolute()

    def address_of(self, key: str) -> str:
        if key.startswith("/") or ".." in key.split("/") or "\\" in key or "\0" in key:
            raise InputError(f"{key!r} is not a name inside {self.address}")
        return f"{str(self.local or self.address).rstrip('/')}/{key}".rstrip("/")

    def child(self, prefix: str) -> Self:
        return type(self)(self.address_of(prefix), self.s3_endpoint)

    @contextmanager
    def _s3(self) -> Iterator[Any]:
        try:
            import s3fs
            from botocore.exceptions import BotoCoreError, ClientError
        except ImportError as error:
            raise InputError(f"{self.address}: S3 needs `pip install 'rollwatch[s3]'`") from error
        try:
            yield s3fs.S3FileSystem(endpoint_url=self.s3_endpoint, use_listings_cache=False)
        except (FileNotFoundError, FileExistsError):
            raise
        except (OSError, BotoCoreError, ClientError) as error:
            answer = getattr(error.__cause__ or error, "response", None) or {}
            if answer.get("Error", {}).get("Code") in TAKEN:
                raise FileExistsError(str(error)) from error
            raise UnavailableError(
                f"{self.address}: {error}. Check stores.s3_endpoint and the AWS_* variables"
            ) from error

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = error.strerror or error
            raise UnavailableError(f"cannot write to {self.address}: {cause}") from error

    def read(self, key: str) -> bytes:
        if self.local:
            return Path(self.address_of(key)).read_bytes()
        with self._s3() as s3:
            return bytes(s3.cat_file(self.address_of(key)))

    def exists(self, key: str) -> bool:
        if self.local:
            return Path(self.address_of(key)).exists()
        with self._s3() as s3:
            return bool(s3.exists(self.address_of(key)))

    def write(self, key: str, content: bytes) -> None:
        with self._writing():
            if self.local:
                with atomic_file(Path(self.address_of(key))) as scratch:
                    scratch.write_bytes(content)
            else:
                with self._s3() as s3:
                    s3.pipe_file(self.address_of(key), content)

    def create(self, key: str, content: bytes) -> bool:
        """Writes a file unless it exists. Of several who try at once, exactly one is told True."""
        with self._writing(), suppress(FileExistsError):
            if self.local:
                draft = f"{key}.{uuid.uuid4().hex}{UNFINISHED}"
                self.write(draft, content)
                try:
                    os.link(self.address_of(draft), self.address_of(key))
                finally:
                    self.delete(draft)
            else:
                with self._s3() as s3:
                    s3.pipe_file(self.address_of(key), content, mode="create")
            return True
        return False

    def link(self, key: str, file: Path) -> bool:
        """Shares a file that never changes. False if it is on another disk, or this is on S3."""
        if not self.local:
            return False
        with self._writing():
            (target := Path(self.address_of(key))).parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(file, target)
            except OSError as error:
                if error.errno == errno.ENOSPC:
                    raise
                return error.errno == errno.EEXIST
        return True

    def delete(self, key: str, with_folder: bool = False) -> None:
        """Removes one file, if it is there, and if asked its folder, once that is empty."""
        if self.local:
            (path := Path(self.address_of(key))).unlink(missing_ok=True)
            if with_folder:
                with suppress(OSError):
                    path.parent.rmdir()
        else:
            with self._s3() as s3, suppress(FileNotFoundError):
                s3.rm_file(self.address_of(key))

    def modified(self, prefix: str = "") -> dict[str, float]:
        """When each file under a prefix was written, those that a killed writer left included."""
        times = {}
        if root := self.local:
            for folder, _, names in os.walk(self.address_of(prefix)):
                inside = os.path.relpath(folder, root).replace(os.sep, "/")
                for name in names:
                    with suppress(FileNotFoundError):
                        made = Path(folder, name).stat().st_mtime
                        times[f"{inside}/{name}".removeprefix("./")] = made
            return times
        inside = self.address_of("").removeprefix(S3) + "/"
        with self._s3() as s3, suppress(FileNotFoundError):
            for name, facts in s3.find(self.address_of(prefix), detail=True).items():
                if facts["type"] == "file" and not name.endswith("/"):
                    times[name.removeprefix(inside)] = facts["LastModified"].timestamp()
        return times

    def keys(self, prefix: str = "") -> list[str]:
        """The keys of all whole files under a prefix, in order."""
        return sorted(key for key in self.modified(prefix) if not key.endswith(UNFINISHED))

    def upload(self, folder: Path, prefix: str = "") -> None:
        """Copies a local folder's files, each one atomically."""
        target = self.child(prefix)
        for path in sorted(folder.rglob("*")):
            if path.is_file():
                target.write(path.relative_to(folder).as_posix(), path.read_bytes())

    def download(self, prefix: str, folder: Path) -> None:
        """Replaces a local folder with the files under a prefix."""
        source = self.child(prefix)
        keys = source.keys()
        if not keys:
            raise FileNotFoundError(f"{source.address}: there is nothing at this address")
        with atomic_folder(folder) as scratch:
            for key in keys:
                ObjectStore(str(scratch)).write(key, source.read(key))

    def check(self) -> None:
        """Raises unless a file can be written, read back and removed."""
        key = f"check-{uuid.uuid4().hex}{UNFINISHED}"
        self.write(key, key.encode())
        try:
            if self.read(key) != key.encode():
                raise UnavailableError(f"{self.address}: a file did not read back as written")
        finally:
            self.delete(key)
