"""Files that appear whole or not at all, and outlast a power cut."""

import contextlib
import errno
import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

# The errors by which a file system says that it cannot sync a folder or make a hard link.
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EPERM, errno.EACCES}
# A lock is held for one renaming. If it lasts this long, the run that took it has died.
_SECONDS_UNTIL_ABANDONED = 10.0
_SECONDS_BETWEEN_TRIES = 0.02


def sync_folder(folder: Path) -> None:
    """Flush a folder to disk, since a new name is safe only once its folder is.

    This does nothing on Windows and on some network disks, which cannot be asked.
    """
    try:
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _create(path: Path, content: bytes) -> None:
    """Write a new file, and wait until its content is on disk."""
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep other runs from giving a file this name, by holding an empty file beside it."""
    lock = path.with_name(f".{path.name}.lock")
    deadline = time.monotonic() + _SECONDS_UNTIL_ABANDONED
    while time.monotonic() < deadline:
        try:
            lock.touch(exist_ok=False)
            break
        except FileExistsError:
            time.sleep(_SECONDS_BETWEEN_TRIES)
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)


def _name_if_free(temporary: Path, path: Path) -> None:
    """Give the temporary file the name `path`, or raise FileExistsError if that name is taken."""
    try:
        os.link(temporary, path)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        with _locked(path):
            if path.exists():
                raise FileExistsError(path) from None
            temporary.replace(path)


def write(path: Path, content: bytes, *, exclusive: bool = False) -> bool:
    """Write a file under a temporary name and then give it its own, and say whether that was done.

    An existing file is replaced, unless `exclusive`. Then only the first to try succeeds, and the others get False.
    """
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
        sync_folder(path.parent.parent)

    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        _create(temporary, content)
        if exclusive:
            _name_if_free(temporary, path)
        else:
            temporary.replace(path)
    except FileExistsError:
        return False
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()

    sync_folder(path.parent)
    return True
