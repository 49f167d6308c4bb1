"""Prints a Markdown row: the size of the report of case6470_rte, and the seconds until its map is drawn.

Each of the five trials starts a new Chromium, without WebGL and without a network. The time runs from asking
for the file until the map is painted. Run it on an idle machine: python tests/benchmarks/browser.py
"""

import statistics
import sys
import tempfile
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

import chromium

TRIALS = 5


def main():
    if chromium.executable() is None:
        sys.exit(f"Chromium is not on the PATH. Install it, or set {chromium.SETTING} to its path.")
    with tempfile.TemporaryDirectory() as folder:
        _, result = chromium.write_large_report(path := Path(folder) / "report.html")
        size, seconds = path.stat().st_size / 1e6, []
        for _ in range(TRIALS):
            with chromium.browser() as browser:
                opened, version = chromium.OpenReport(browser, path), browser.version
                opened.close()
            seconds.append(opened.seconds)
    print("| Report | Buses | Branches | Size (MB) | Map drawn, median (s) | Slowest (s) | Browser |")
    print("|---|--:|--:|--:|--:|--:|---|")
    print(
        f"| case6470_rte | {result.data.sizes['bus']:,} | {result.data.sizes['branch']:,} | {size:.1f} "
        f"| {statistics.median(seconds):.1f} | {max(seconds):.1f} | Chromium {version} |"
    )


if __name__ == "__main__":
    main()
