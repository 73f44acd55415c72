"""Runs a command, and sees to it that nothing which that starts is left behind.

It is a program of its own, so that it outlives a killed driver or worker, and it imports little, so
that it starts fast. Its standard input is a socket: a byte there asks for an end, and the socket's
closing forces one. It answers with the command's exit status, or with why that could not start.
"""

import os
import select
import signal
import sys
import time

_GRACE_SECONDS = 1.0
_PR_SET_CHILD_SUBREAPER = 36


def _adopt_orphans() -> None:
    """torchrun's ranks, among others, leave the command's process group."""
    if sys.platform == "linux":
        try:
            import ctypes
        except ImportError:
            return
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _parents() -> dict[int, int]:
    if sys.platform != "linux":
        with os.popen("ps -A -o pid= -o ppid=") as listing:
            return {int(line.split()[0]): int(line.split()[1]) for line in listing}
    parents = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        try:
            with open(f"/proc/{name}/stat", "rb") as file:
                parents[int(name)] = int(file.read().rpartition(b")")[2].split()[1])
        except (OSError, IndexError):  # it has ended meanwhile
            continue
    return parents


def _signal_all(group: int, number: int) -> None:
    parents, family = _parents(), [os.getpid()]
    for member in family:
        family += [pid for pid, parent in parents.items() if parent == member]
    for pid in [-group, *family[1:]]:
        try:
            os.kill(pid, number)
        except (ProcessLookupError, PermissionError):
            continue


def _reap(statuses: dict[int, int]) -> bool:
    """Whether any child is left."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    except ChildProcessError:
        return False
    return True


def _watch(command: list[str]) -> str:
    woken, waker = os.pipe()
    os.set_blocking(waker, False)
    signal.set_wakeup_fd(waker, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    _adopt_orphans()
    try:
        child = os.posix_spawnp(
            command[0],
            command,
            os.environ,
            file_actions=[(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0)],
            setpgroup=0,
            setsigdef=[signal.SIGPIPE],
        )
    except OSError as error:
        return f"{command[0]}: {error.strerror}"
    statuses, gently = dict[int, int](), True
    while _reap(statuses) and child not in statuses:
        if 0 in select.select([0, woken], [], [])[0]:
            gently = bool(os.read(0, 1))
            break
        os.read(woken, 4096)
    if gently and _reap(statuses):
        _signal_all(child, signal.SIGTERM)
    deadline = time.monotonic() + _GRACE_SECONDS * gently
    while _reap(statuses):
        if time.monotonic() >= deadline:
            _signal_all(child, signal.SIGKILL)
        time.sleep(0.002)
    if sys.platform != "linux":  # its orphans are not ours there
        _signal_all(child, signal.SIGKILL)
    return str(statuses[child])


if __name__ == "__main__":
    answer = _watch(sys.argv[1:])
    try:
        os.write(0, answer.encode(errors="replace"))
    finally:
        os._exit(0)
