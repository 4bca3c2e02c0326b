"""Tells a user's own code from that of elsurvey, of the standard library and of installed packages."""

import functools
import sys
import sysconfig
import types
from pathlib import Path

# Debian, and so Colab, has the second name.
_PACKAGE_FOLDER_NAMES = {"site-packages", "dist-packages"}


@functools.lru_cache(maxsize=1024)
def _is_installed(file_name: str) -> bool:
    """Say whether a file lies in a folder into which packages are installed."""
    path = Path(file_name)
    if _PACKAGE_FOLDER_NAMES.intersection(path.parts):
        return True
    folders = sysconfig.get_paths()
    return path.is_relative_to(folders["purelib"]) or path.is_relative_to(folders["platlib"])


def is_from_library(code: types.FunctionType | types.ModuleType | type) -> bool:
    """Say whether a function, a module or a class is a library's, and not the user's own."""
    if isinstance(code, types.FunctionType):
        # A decorator copies `__module__` from the function that it wraps, but the globals stay its own.
        module_name = code.__globals__.get("__name__")
        file_name = code.__code__.co_filename
    else:
        module = code if isinstance(code, types.ModuleType) else sys.modules.get(code.__module__)
        module_name = getattr(module, "__name__", None)
        file_name = getattr(module, "__dict__", {}).get("__file__") or ""

    package = str(module_name).partition(".")[0]
    return package == "elsurvey" or package in sys.stdlib_module_names or _is_installed(file_name)
