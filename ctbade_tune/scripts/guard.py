"""The guard runs a command, and makes sure that no process started by it is left behind.

The guard is a separate program, so that it outlives a killed driver or worker. It imports little,
so that it starts fast. Its standard input is a socket: a byte there asks it to terminate the
command, and closing the socket makes it kill the command. It replies with the command's exit
status, or with the reason why the command could not start.
"""

import os
import select
import signal
import sys
import time

_GRACE_SECONDS = 1.0
_PR_SET_CHILD_SUBREAPER = 36


def _adopt_orphans() -> None:
    """Become the parent of orphaned descendants on Linux, so that they can still be found.

    Some processes, such as torchrun's ranks, leave the command's process group.
    """
    if sys.platform == "linux":
        try:
            import ctypes
        except ImportError:
            return
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _parents() -> dict[int, int]:
    """Return the parent of every process on the machine, by process id."""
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
    """Send the signal to the command's process group and to every descendant of the guard."""
    parents, family = _parents(), [os.getpid()]
    for member in family:
        family += [pid for pid, parent in parents.items() if parent == member]
    for pid in [-group, *family[1:]]:
        try:
            os.kill(pid, number)
        except (ProcessLookupError, PermissionError):
            continue


def _reap(statuses: dict[int, int]) -> bool:
    """Add the exit statuses of ended children to `statuses`, and return whether any is left."""
    try:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    except ChildProcessError:
        return False
    return True


def _watch(command: list[str]) -> str:
    """Run the command, end whatever it left running, and return the reply for the socket."""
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
    deadline = time.monotonic() + (_GRACE_SECONDS if gently else 0.0)
    while _reap(statuses):
        if time.monotonic() >= deadline:
            _signal_all(child, signal.SIGKILL)
        time.sleep(0.002)
    if sys.platform != "linux":  # orphans are not adopted there, so `_reap` does not see them
        _signal_all(child, signal.SIGKILL)
    return str(statuses[child])


if __name__ == "__main__":
    answer = _watch(sys.argv[1:])
    try:
        os.write(0, answer.encode(errors="replace"))
    finally:
        os._exit(0)
