"""Time and peak memory of reading a trace, and the time to refuse too many rows.

Each file is read in a process of its own, whose address space is capped at 4 GB. The memory is
what reading adds to the process's peak. `numpy.loadtxt` only parses the numbers, whereas
`read_trace` also checks them and estimates the spectrum. It needs Linux or macOS.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import qfid_plugin as qf

from timing import side_by_side

CAP = 4 * 10**9
ROWS_AT_ONCE = 100_000
RNG = np.random.default_rng(1)
BEAT = [f"{value:.2f}" for value in RNG.normal(2e7, 50, ROWS_AT_ONCE)]
COUNTS = "".join(f"{value}\n" for value in RNG.integers(10, 100, ROWS_AT_ONCE))


def numbered(first):
    return "".join(f"{row},{value}\n" for row, value in enumerate(BEAT, first))


def stamped(first):
    stamps = np.datetime64("2025-03-04T10:00:00") + np.arange(first, first + ROWS_AT_ONCE)
    return "".join(f"{stamp},{value}\n" for stamp, value in zip(stamps, BEAT, strict=True))


# The header, a function from the first row to a batch of rows, their number, and the options.
TRACES = {
    "Time and frequency": ("t (ms),Beat (Hz)", numbered, 10**5, {}),
    "Time and frequency, longer": ("t (ms),Beat (Hz)", numbered, 10**6, {}),
    "Clock stamps and frequency": ("Time,Beat (Hz)", stamped, 10**6, {}),
    "Time and frequency, at the limit": ("t (ms),Beat (Hz)", numbered, 32 * 10**5, {}),
    "One column, at the limit": ("Beat (Hz)", lambda _: COUNTS, 21 * 10**6, {"sample_rate": 1}),
}


def write(path, header, batch, rows):
    with open(path, "w") as file:
        file.write(header + "\n")
        for first in range(0, rows, ROWS_AT_ONCE):
            file.write(batch(first))
    return path.stat().st_size / 1e6


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(path, options, has_stamps):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    qf.SpectralNoise.from_trace(np.arange(100.0), 1)  # Loads SciPy's modules.
    before, peaks = peak_megabytes(), []

    def read():
        qf.read_trace(path, **options)
        peaks.append(peak_megabytes() - before)

    def parse():
        np.loadtxt(path, delimiter=",", skiprows=1, dtype="M8[s],f8" if has_stamps else float)

    return *side_by_side(read, parse, repeats=3, warm=False), peaks[0]


def refusal(read, path):
    def attempt():
        try:
            read(path, units="Hz" if read is qf.read_trace else "Hz^2/Hz")
        except ValueError as error:
            if "limit" in str(error):
                return
        raise AssertionError("the file was not refused for its size")

    return side_by_side(attempt, repeats=3)[0]


def main(path):
    print("| Trace | Rows | Size | `read_trace` | `numpy.loadtxt` | Peak memory |")
    print("|---|---|---|---|---|---|")
    for name, (header, batch, rows, options) in TRACES.items():
        size = write(path, header, batch, rows)
        with ProcessPoolExecutor(1) as pool:
            ours, numpy, memory = pool.submit(measure, path, options, batch is stamped).result()
        print(f"| {name} | {rows} | {size:.1f} MB | {ours} | {numpy} | {memory:.0f} MB |")
    print("\n| Refused | Rows | Size | Time |\n|---|---|---|---|")
    for read, rows in ((qf.read_spectrum, 15 * 10**6), (qf.read_trace, 25 * 10**6)):
        size = write(path, "", lambda _: "1,2\n" * ROWS_AT_ONCE, rows)
        print(f"| `{read.__name__}` | {rows} | {size:.0f} MB | {refusal(read, path)} |")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        main(Path(folder, "trace.csv"))
