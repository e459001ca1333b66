"""Where machine code is kept."""

import os
from pathlib import Path

import numba
import xxhash


def folders_for(source: Path) -> tuple[Path, ...]:
    """Where a module's code is looked for. There is a second folder only if the first cannot be written."""
    own = f"{source.parent.name}_{digest_of(source.parent)}"
    chosen = getattr(numba.config, "CACHE_DIR", "")
    first = Path(chosen, own) if chosen else source.parent / "__pycache__"
    return (first,) if _can_write(first) else (first, _users_cache() / own)


def digest_of(value: object) -> str:
    return xxhash.xxh3_64_hexdigest(repr(value).encode())


def _users_cache() -> Path:
    try:
        from numba.misc.appdirs import user_cache_dir
    except ImportError:
        return Path(os.path.expanduser("~/.cache/numba"))
    return Path(user_cache_dir("numba", appauthor=False))


def _can_write(folder: Path) -> bool:
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK)
