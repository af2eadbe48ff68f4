"""A lock between processes, which the system releases when its holder is killed."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mwslc_tf.core.errors import InputError, writing_to
from mwslc_tf.core.interrupts import deferring_signals

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_ATTEMPTS = 10


@contextmanager
def locking(path: Path, option: str = "-o") -> Iterator[None]:
    """Hold the lock file `path` during the block, or raise InputError if another process holds it.

    The file is removed afterwards, as are the folders made for it if they stay empty. On a file system without locks,
    the block always runs. `option` is the one with which the user chose the folder.
    """
    with ExitStack() as stack:
        with deferring_signals(), writing_to(path.parent):
            stack.callback(_remove_empty, [folder for folder in path.parents if not folder.exists()])
            stack.callback(_release, path, _acquire(path, option))
        yield


def _acquire(path: Path, option: str) -> int:
    """Return the locked file's descriptor. Retry if the previous holder removes the file or its folder meanwhile."""
    for _ in range(_ATTEMPTS):
        with suppress(FileNotFoundError), ExitStack() as on_failure:
            path.parent.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            on_failure.callback(os.close, descriptor)
            if _is_held_by_another(descriptor):
                raise InputError(
                    f"another run is writing to {path.parent}; wait until it ends, or give {option} another folder"
                )
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                on_failure.pop_all()
                return descriptor
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))


def _is_held_by_another(descriptor: int) -> bool:
    """Try to take the lock, and return whether that failed because it is taken."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EACCES)
    return False


def _release(path: Path, descriptor: int) -> None:
    """Remove the file while it is still locked, except on Windows, which removes only files that nobody has open."""
    steps = [path.unlink, lambda: os.close(descriptor)]
    with deferring_signals():
        for step in reversed(steps) if sys.platform == "win32" else steps:
            with suppress(OSError):
                step()


def _remove_empty(folders: list[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
