"""10,000 loops beside 1,000, each from a file in a fresh process; and a long `simulate`'s memory."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import yaml

import loopwright
from benchmarks.loops import SP, many_loops

ROUNDS = 3  # of which the least counts, as the machine's speed varies


def measure(file):
    loopwright.load(many_loops(1))  # imports and compiled code are no part of a station's own cost
    memory, began = psutil.Process().memory_info().rss, time.process_time()
    station = loopwright.load(file)
    load, memory = time.process_time() - began, psutil.Process().memory_info().rss - memory
    station.write({name: SP for name in station.tags if name.endswith(".sp")})
    scans = []
    for _ in range(300):
        time.sleep(0.01)  # as between real scans, the caches cool
        began = time.perf_counter()
        station.step()
        scans.append(time.perf_counter() - began)
    return {"load, s": load, "memory, MB": memory / 1e6, "median scan, ms": sorted(scans)[150] * 1e3}


def peak_memory(folder, duration):
    command = [
        sys.executable,
        "-m",
        "loopwright",
        "simulate",
        "tank",
        "--duration",
        duration,
        "--csv",
        folder / "a.csv",
    ]
    process, peak = psutil.Popen(command), 0
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    return peak / 1e6


def main():
    with tempfile.TemporaryDirectory() as name:
        folder, results = Path(name), {1000: [], 10_000: []}
        for count in [*results] * ROUNDS:
            (file := folder / f"{count}.yaml").write_text(yaml.safe_dump(many_loops(count, 0.01)))
            output = subprocess.check_output([sys.executable, "-m", __spec__.name, file])
            results[count].append(json.loads(output))
        for what in results[1000][0]:
            small, large = (min(run[what] for run in runs) for runs in results.values())
            print(f"{what:<17}{small:9.3f} for 1,000 {large:9.3f} for 10,000 {large / small:6.1f} x")
        short, long = peak_memory(folder, "3 h"), peak_memory(folder, "30 h")
        print(f"simulate tank: {short:.0f} MB at most for 3 h, {long:.0f} MB for 30 h")


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1]))) if sys.argv[1:] else main()
