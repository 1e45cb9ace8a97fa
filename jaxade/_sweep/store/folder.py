"""The folder of a store: it appears whole or not at all, and one sweep writes to it at a time."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from .layout import LOCK


def as_folder(store: Any) -> Path:
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be a path, got {type(store).__name__}.")
    if not str(store) or "://" in str(store):
        raise ValueError(
            f"store must be a path on a file system, got {store!r}: resuming relies on atomic "
            "renames. Copy the store elsewhere when it is complete."
        )
    return Path(store).expanduser().resolve()


def is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


@contextlib.contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A new folder that is renamed to `path` once filled. That never replaces any content."""
    if os.path.ismount(path) or path == Path.cwd():
        raise ValueError(
            f"{path} is a mount point or the working directory, so a store cannot take its place. "
            f"Name a folder inside it, such as {path / 'sweep.zarr'}."
        )
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.draft")
    draft.mkdir(parents=True)
    try:
        yield draft
        with contextlib.suppress(OSError):
            path.rmdir()  # only if empty; Windows renames onto nothing that exists
        try:
            draft.rename(path)
        except OSError:
            if is_vacant(path):  # else another sweep was quicker, and its store will do
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a store against other sweeps. The system lets go of it if the process is killed."""
    # A soft lock would outlive a kill, and then stop the resume.
    lock = filelock.FileLock(path / LOCK, timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise RuntimeError(f"Another sweep is using {path}. Wait for it, or end it.") from None
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise  # anything but a file system that has no locks
    try:
        yield
    finally:
        lock.release()
