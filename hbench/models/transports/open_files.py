"""Each connection is an open file, and many shells allow only 1,024."""

import sys

from hbench.errors import InputError

_OTHER_FILES = 64
_PLENTY = 1 << 20


def allow_connections(count: int = 0) -> None:
    """Raise the open-file limit as far as it goes. `InputError` if `count` connections still cannot fit."""
    if sys.platform == "win32":
        return
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return
    wanted = _PLENTY if hard == resource.RLIM_INFINITY else hard
    while wanted > soft:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            soft = wanted
        except (ValueError, OSError):  # macOS allows less than it states
            wanted //= 2
    if count and count + _OTHER_FILES > soft:
        raise InputError(
            f"{count} connections need about {count + _OTHER_FILES} open files, and the limit is {soft}. "
            f"Raise it (`ulimit -n {count + _OTHER_FILES}`, which may need root), or lower load.concurrency."
        )
