"""Timing functions and whole commands, and printing what was measured."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

JAXQC3 = [sys.executable, "-m", "jaxqc3"]
disagreements = []


@dataclass
class Run:
    seconds: float
    gigabytes: float
    output: str

    @property
    def json(self):
        return json.loads(self.output.splitlines()[-1])


def command(words, given=None, cwd=None):
    """Run a whole command, for its wall time and its peak memory."""
    with tempfile.TemporaryFile("w+") as stdin, tempfile.TemporaryFile("w+") as stdout:
        json.dump(given, stdin)
        stdin.seek(0)
        start = time.perf_counter()
        # A child inherits its parent's peak memory, so a small process stands between.
        watcher = [sys.executable, Path(__file__).resolve(), *map(str, words)]
        done = subprocess.run(
            watcher, stdin=stdin, stdout=stdout, stderr=subprocess.PIPE, cwd=cwd, text=True
        )
        if done.returncode:
            sys.exit(
                f"{' '.join(map(str, words))} failed after {time.perf_counter() - start:.0f} "
                f"s:\n{done.stderr}"
            )
        stdout.seek(0)
        return Run(*json.loads(done.stderr.splitlines()[-1]), stdout.read())


def once(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def median(function, repeats=9):
    """The median time of a function that has been called before."""
    function()
    return statistics.median(once(function)[0] for _ in range(repeats))


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def report(work, ours, peer=None, note=""):
    """One line: our time, and how many times longer the peer's (name, seconds) was."""
    against = f"{peer[0]} {duration(peer[1])}, {peer[1] / ours:,.1f}x" if peer else ""
    print(f"{work:62} {duration(ours):>9}  {against}  {note}".rstrip(), flush=True)


def skipped(what, option):
    print(f"skipped: {what} (give {option})", flush=True)


def agree(what, difference, limit):
    """Check that two programs did the same work."""
    good = difference <= limit
    print(f"    {what}: differ by {difference:.1e}, {'agree' if good else 'DISAGREE'}", flush=True)
    if not good:
        disagreements.append(what)


def shared_bytes(process):
    """What a process and its children hold now, each page counted once; 0 if Linux cannot say."""
    total = 0
    with contextlib.suppress(OSError, IndexError):
        rollup = Path(f"/proc/{process}/smaps_rollup").read_text()
        total = 1000 * int(rollup.split("Pss:")[1].split()[0])
        children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
        total += sum(map(shared_bytes, children))
    return total


if __name__ == "__main__":
    begin, child, together = time.perf_counter(), subprocess.Popen(sys.argv[1:]).pid, [0]

    def watch():
        while not time.sleep(0.5):
            together.append(shared_bytes(child))

    threading.Thread(target=watch, daemon=True).start()
    _, status, usage = os.wait4(child, 0)
    peak = max(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1000), *together)
    print(json.dumps([time.perf_counter() - begin, peak / 1e9]), file=sys.stderr)
    sys.exit(os.waitstatus_to_exitcode(status))
