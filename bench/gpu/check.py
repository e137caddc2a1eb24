"""Installs from the kit, and proves and times gpu-roads on this node's GPU. A failed step stops no later one."""

import argparse
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from bench.gpu import report
from bench.gpu.install import ROOT, environment

RESULTS_VERSION = 1
# In their order, each with the share of the time that earlier ones must leave it.
SHARES = {
    "install": 0.1,
    "doctor": 0.05,
    "methods": 0.06,
    "layers": 0.06,
    "scene": 0.06,
    "kernels": 0.06,
    "batch": 0.06,
    "bench": 0.12,
    "parity": 0.1,
}
_MOST_SHARES = 3  # a step that takes so many times its share hangs


class Step(NamedTuple):
    name: str
    command: Sequence[str]
    share: float


def _kill(process: subprocess.Popen[str]) -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


def _run_step(step: Step, limit: float, results: dict[str, Any], out: Path) -> None:
    """Its lines go to the log, and each row at once to the results."""
    own, began, last = results["steps"][step.name], time.monotonic(), ""
    own["state"] = "running"
    report.write(results, out)
    options: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "start_new_session": True}
    with (
        (out / "log.txt").open("a", buffering=1) as log,
        subprocess.Popen(step.command, cwd=ROOT, env=environment(), text=True, errors="replace", **options) as process,
    ):
        log.write(f"== {step.name}\n")
        (timer := threading.Timer(limit, _kill, [process])).start()
        try:
            for line in process.stdout or ():
                if line.startswith(report.ROW_MARK):
                    own["rows"].append(json.loads(line.removeprefix(report.ROW_MARK)))
                    report.write(results, out)
                else:
                    log.write(line)
                    last = line.strip() or last
            process.wait()
        finally:
            timer.cancel()
            _kill(process)
    own["seconds"], wrong = round(time.monotonic() - began, 1), sum(row.get("ok") is False for row in own["rows"])
    if process.returncode == -signal.SIGKILL and time.monotonic() - began >= limit:
        own |= {"state": "timed out", "cause": f"it had {limit:.0f} s"}
    elif process.returncode:
        own |= {"state": "failed", "cause": last[:300] or f"status {process.returncode}"}
    else:
        own |= {"state": "failed", "cause": f"{wrong} of its results are wrong"} if wrong else {"state": "passed"}
    report.write(results, out)


def run_steps(steps: Sequence[Step], seconds: float, device: str, out: Path) -> dict[str, Any]:
    out.mkdir(parents=True, exist_ok=True)
    (out / "log.txt").write_text("")
    results: dict[str, Any] = {
        "version": RESULTS_VERSION,
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "device": device,
        "steps": {step.name: {"state": "not run", "seconds": None, "cause": None, "rows": []} for step in steps},
    }
    end = time.monotonic() + seconds
    for number, step in enumerate(steps):
        limit = end - time.monotonic() - seconds * sum(later.share for later in steps[number + 1 :])
        _run_step(step, min(limit, _MOST_SHARES * step.share * seconds), results, out)
        own = results["steps"][step.name]
        print(f"{step.name}: {own['state']} after {own['seconds']} s", flush=True)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="gets results.json, report.md and log.txt")
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda", help="with cpu, it is a rehearsal")
    parser.add_argument("--seconds", type=float, default=470, help="for all steps")
    parser.add_argument("--only", nargs="+", choices=SHARES, default=SHARES, help="these steps, after installing")
    given = parser.parse_args()
    shares = {name: share for name, share in SHARES.items() if name in ("install", *given.only)}
    scale, python, steps = sum(SHARES.values()) / sum(shares.values()), (sys.executable, "-P", "-m"), []
    for name, share in shares.items():
        module = ("bench.gpu.install", "check") if name == "install" else ("bench.gpu.steps", name, given.device)
        steps.append(Step(name, (*python, *module), share * scale))
    results = run_steps(steps, given.seconds, given.device, given.out)
    print("", *report.summary(results), f"written to {given.out}", sep="\n")
    sys.exit(any(step["state"] != "passed" for step in results["steps"].values()))


if __name__ == "__main__":
    main()
