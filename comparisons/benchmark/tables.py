"""The rows of a benchmark's table, and the machine that made them."""

import os
import platform
from importlib.metadata import version
from pathlib import Path

from comparisons.benchmark.timing import Found, seconds

Row = tuple[str, str, str, str]


def faster(work: str, ours: str, peer: str, ratio: float) -> Row:
    return work, ours, peer, f"{ratio:.{2 if ratio < 2 else 1}f}× as fast"


def duration(seconds: float) -> str:
    return (
        f"{1e3 * seconds:.0f} ms" if seconds < 0.2 else f"{seconds:.{2 if seconds < 5 else 1}f} s"
    )


def timed(work: str, found: Found, name: str, other: Found) -> Row:
    ours, peer = seconds(found), seconds(other)
    return faster(work, duration(ours), f"{name}: {duration(peer)}", peer / ours)


def relative(work: str, found: Found, name: str, other: Found) -> Row:
    ours, peer = seconds(found), seconds(other)
    return work, duration(ours), f"{name}: {duration(peer)}", f"{ours / peer:.2f}× the time"


def held(work: str, found: Found) -> Row:
    ours, peer = found["peak"] / 1e9, found["matrix"] / 1e9
    return work, f"{ours:.2f} GB", f"the matrix: {peer:.2f} GB", f"{ours / peer:.2f}× as large"


def speed(found: Found) -> str:
    rate = found["ess"] / found["seconds"]
    return f"{rate:,.1f} ESS/s ({found['seconds']:.1f} s, {found['divergences']:.0f} divergences)"


def sampled(work: str, ours: Found, name: str, peer: Found) -> Row:
    ratio = ours["ess"] / ours["seconds"] / (peer["ess"] / peer["seconds"])
    return faster(work, speed(ours), f"{name}: {speed(peer)}", ratio)


def machine(*packages: str) -> str:
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    if info.exists():
        lines = info.read_text().splitlines()
        names = [line.split(":")[1].strip() for line in lines if "model name" in line]
        processor = names[0] if names else processor
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", *packages))
    software = f"{platform.system()}, Python {platform.python_version()}, {versions}"
    return f"{os.cpu_count()} cores of {processor}, {software}."
