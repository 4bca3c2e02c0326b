"""The opt-in store of compiled code on disk."""

import contextlib
import json
import os
import stat
from pathlib import Path

import jax

from elsurvey.errors import ElsurveyError, checked_keywords


def _is_complete(content: bytes) -> bool:
    """Return whether the bytes of a cache entry can be decompressed to their end."""
    from jax._src.compilation_cache import decompress_executable

    try:
        decompress_executable(content)
    except Exception:  # each compression library has an exception of its own
        return False
    return True


def _remove_truncated_entries(folder: Path) -> None:
    """Delete the entries whose write was cut short. JAX warns of such an entry, but never replaces it.

    The sizes of the complete entries are recorded in the folder, so that each entry is read only once.
    """
    record = folder / "whole.json"
    try:
        recorded_sizes = dict(json.loads(record.read_bytes()))
    except (OSError, ValueError, TypeError):
        recorded_sizes = {}

    sizes = {}
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            size = entry.stat().st_size
            if size == recorded_sizes.get(entry.name) or _is_complete(entry.read_bytes()):
                sizes[entry.name] = size
            else:
                entry.unlink()

    if sizes != recorded_sizes:
        with contextlib.suppress(OSError):
            record.write_text(json.dumps(sizes))


def _others_can_write(folder: Path) -> bool:
    """Return whether a folder belongs to another user, or is open to writing by its group or by everyone."""
    if not hasattr(os, "getuid"):  # Windows has no such owners and modes
        return False
    status = folder.stat()
    return status.st_uid != os.getuid() or bool(status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


@checked_keywords
def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that later processes start faster.

    This sets JAX's own persistent cache for the whole process, so call it once, at the start of a script.

    Parameters
    ----------
    folder : str or path, optional
        Where the code is kept. It is made if it does not exist. The default is `elsurvey` in the user's cache folder.

    Returns
    -------
    pathlib.Path
        The folder.

    Raises
    ------
    ElsurveyError
        If the folder cannot be made, or if other users can write to it. Compiled code is run as it is found, so they
        could plant code there.

    Examples
    --------
    >>> import elsurvey as els
    >>> els.enable_cache("compiled").name  # doctest: +SKIP
    'compiled'
    """
    from jax.experimental.compilation_cache import compilation_cache
    from platformdirs import user_cache_path

    path = user_cache_path("elsurvey") if folder is None else Path(folder).expanduser()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise ElsurveyError(f"The cache folder {path} cannot be made: {error.strerror}.") from None
    if _others_can_write(path):
        raise ElsurveyError(f"Other users can write to {path}, and so could plant code. Use a folder of your own.")

    _remove_truncated_entries(path)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
    return path
