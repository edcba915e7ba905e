"""Starts each measurement in a fresh process, with its own thread count, engine and interpreter."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.cases import Result

ROOT = Path(__file__).resolve().parent.parent
# Peers with a venv of their own, by their module. block2 brings an MKL that must not be loaded beside PyTorch's.
PEERS = {
    "peer_block2": ("block2", "block2==0.5.4"),
    "peer_noisy": ("noisy", "torch==2.13.0 mqt-yaqs==0.7.0 emu-mps==2.10.1"),
}
PEERS["peer_emu"] = PEERS["peer_noisy"]
LAST_RELEASE = "89bb904"
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


@dataclass(frozen=True)
class Job:
    """A call of `benchmarks.<target>`. `threads=None` leaves every library at its default.

    With `release`, a commit, the call imports the tnflow of that commit.
    """

    target: str
    arguments: dict[str, Any] = field(default_factory=dict)
    threads: int | None = 1
    backend: str = "numpy"
    release: str | None = None

    def run(self) -> Result:
        peer = PEERS.get(self.target.partition(".")[0])
        python = _peer_python(*peer) if peer else sys.executable
        env = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
        env |= {"TNFLOW_BACKEND": self.backend, "TNFLOW_PRECISION": "double"}
        if self.threads is not None:
            env |= dict.fromkeys(THREAD_VARIABLES, str(self.threads))
        paths = [*(_checkout(self.release) if self.release else []), ROOT, ROOT / "backends"]
        env["PYTHONPATH"] = os.pathsep.join(map(str, paths))
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "result.json")
            command = [python, "-P", "-m", "benchmarks.worker", self.target, json.dumps(self.arguments), output]
            subprocess.run(command, cwd=ROOT, env=env, check=True)
            return json.loads(output.read_text())


@dataclass(frozen=True)
class Runner:
    repeat: int = 1
    product_only: bool = False

    def fastest(self, *jobs: Job) -> list[Result]:
        """Each job's fastest run. Jobs take turns, so that a busy spell on the machine slows them all."""
        rounds = [[job.run() for job in jobs] for _ in range(self.repeat)]
        return [min(runs, key=lambda result: result["seconds"]) for runs in zip(*rounds, strict=True)]

    def race(self, product: Job, peer: Job) -> tuple[Result, Result | None]:
        if self.product_only:
            return self.fastest(product)[0], None
        theirs, ours = self.fastest(peer, product)
        return ours, theirs


def _checkout(commit: str) -> list[Path]:
    folder = ROOT / "benchmarks" / ".cache" / commit
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "tnflow", "backends"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return [folder, folder / "backends"]


def _peer_python(name: str, packages: str) -> Path:
    venv = ROOT / f".venv-{name}"
    python, installed = venv / "bin" / "python", venv / "installed.txt"
    if not (installed.exists() and installed.read_text() == packages):
        print(f"Installing {packages} in {venv}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        (venv / ".gitignore").write_text("*\n")
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages.split()], check=True)
        installed.write_text(packages)
    return python
