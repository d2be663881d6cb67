"""A script that runs one command and leaves none of its processes behind.

It stops the command when its own standard input closes, which also happens when the run that started it is killed
outright. It prints how the command ended: its exit status, `timeout`, `stopped`, or why it could not start. It runs
without site-packages, so it imports only the standard library.

Arguments: the call's folder (holding `stdin` and `work/`), the time limit in seconds, the command's words.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading

_GRACE_SECONDS = 1.0
"""Between SIGTERM and SIGKILL: time to hand back a licence, without making Ctrl-C feel slow."""
_PR_SET_CHILD_SUBREAPER = 36


def main(folder: str, timeout: float, words: list[str]) -> None:
    """Runs the command `words` in `folder`/work for at most `timeout` seconds, and prints how it ended."""
    endings: list[str] = []
    ended = threading.Event()

    def end(how: str) -> None:
        endings.append(how)
        ended.set()

    def watch_parent() -> None:
        os.read(0, 1)
        end("stopped")

    signal.signal(signal.SIGTERM, lambda *_: os.kill(os.getpid(), signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _adopt_orphans()
    try:
        child = _start(folder, words)
    except OSError as error:
        print(error.strerror)
        return
    try:
        threading.Thread(target=watch_parent, daemon=True).start()
        threading.Thread(target=lambda: end(str(child.wait())), daemon=True).start()
        ending = endings[0] if ended.wait(timeout if timeout < threading.TIMEOUT_MAX else None) else "timeout"
    except KeyboardInterrupt:
        ending = str(-signal.SIGTERM)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _end_family(child)
    if ending == "stopped":
        import shutil

        shutil.rmtree(folder, ignore_errors=True)
    with contextlib.suppress(OSError):
        os.write(1, ending.encode())


def _start(folder: str, words: list[str]) -> subprocess.Popen[bytes]:
    os.chdir(os.path.join(folder, "work"))
    os.environ["PWD"] = os.getcwd()
    with open("../stdin", "rb") as stdin, open("../stdout", "wb") as stdout, open("../stderr", "wb") as stderr:
        return subprocess.Popen(words, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True)


def _adopt_orphans() -> None:
    """On Linux, a descendant that leaves the process group still becomes our child when its parent dies."""
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def _end_family(child: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        if child.poll() is None:
            subprocess.run(["taskkill", "/T", "/F", "/PID", str(child.pid)], capture_output=True)
        return
    # SIGTERM comes first so that a solver can hand back its licence, or a launcher cancel its job.
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        os.killpg(child.pid, signal.SIGTERM)
        child.wait(_GRACE_SECONDS)
    with contextlib.suppress(OSError):
        os.killpg(child.pid, signal.SIGKILL)
    child.wait()
    with contextlib.suppress(ChildProcessError, PermissionError):
        while True:
            if os.waitpid(-1, os.WNOHANG)[0] == 0:
                for orphan in _children():
                    os.kill(orphan, signal.SIGKILL)
                os.wait()


def _children() -> list[int]:
    found = []
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{pid}/stat", "rb") as status:
            if int(status.read().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(pid))
    return found


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), sys.argv[3:])
