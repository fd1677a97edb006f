"""The cache entries of earlier releases, which `oodlo clean` frees."""

import re
from collections.abc import Iterator
from pathlib import Path

_CACHE_ENTRY = re.compile(
    r"(features|logits)/[0-9a-f]{32}|data/archive-[0-9a-f]{16}(\.lock)?|report/[0-9a-f]{32}(-[a-z]+)?\.npz"
    r"|images/\.?[0-9a-f]{32}\.(u8|survey|json|npz|lock)(\.[0-9a-f]{8}\.partial)?"
)


def released_cache_entries(cache: Path) -> Iterator[Path]:
    """Up to release b2635da, entries had no folder for their version."""
    return (path for path in sorted(cache.glob("*/*")) if _CACHE_ENTRY.fullmatch(path.relative_to(cache).as_posix()))
