"""CPU time to read a long trend file, beside numpy.loadtxt, which has to be told the layout."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from loopwright.commissioning.trends import read_trend


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows = parser.parse_args().rows
    stamps = np.datetime_as_string(np.datetime64("2024-03-01T00:00:00") + np.arange(rows)).tolist()
    values = np.random.default_rng(0).uniform(0, 100, (rows, 2)).tolist()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trend.csv"
        lines = (f"{stamp},{out:.3f},{pv:.3f}\n" for stamp, (out, pv) in zip(stamps, values, strict=True))
        path.write_text("time,out,pv\n" + "".join(lines))
        started = time.process_time()
        read_trend(path).signals("out", "pv")
        ours = time.process_time() - started
        np.loadtxt(path, "datetime64[s],f8,f8", delimiter=",", skiprows=1)
        theirs = time.process_time() - started - ours
    print(f"{rows} rows: read_trend {ours:.2f} s, numpy.loadtxt {theirs:.2f} s, ratio {ours / theirs:.1f}")


if __name__ == "__main__":
    main()
