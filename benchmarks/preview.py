"""What a preview takes beside the run that it foretells, and how near its estimates come.

    python -m benchmarks.preview examples/quickstart.yaml

Each starts from an empty store. The machine must be quiet, and the models downloaded.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def timed(command, manifest, store):
    started = time.monotonic()
    arguments = [sys.executable, "-m", "palm_engine", command, manifest, "--store", store, "-o", "json"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"palm {command} failed:\n{done.stderr[-3000:]}")
    return time.monotonic() - started, json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("manifest", type=Path)
    manifest = parser.parse_args().manifest
    with tempfile.TemporaryDirectory() as folder:
        previewed, ran = Path(folder, "preview"), Path(folder, "run")
        preview_seconds, preview = timed("preview", manifest, previewed)
        again_seconds, _ = timed("preview", manifest, previewed)
        run_seconds, _ = timed("run", manifest, ran)
        stored = sum(file.stat().st_size for file in ran.rglob("*") if file.is_file())
    seconds, disk = preview["cost"]["hours"] * 3600, preview["cost"]["disk_bytes"]
    print(f"palm run      {run_seconds:.0f} s, {stored / 2**20:.1f} MiB")
    print(f"palm preview  {preview_seconds:.0f} s, which is {preview_seconds / run_seconds:.0%} of that (target: 20%)")
    print(f"once more     {again_seconds:.1f} s")
    print(f"its time      {seconds:.0f} s, off by {seconds / run_seconds - 1:+.0%} (target: 30%)")
    print(f"its disk      {disk / 2**20:.1f} MiB, off by {disk / stored - 1:+.0%}")


if __name__ == "__main__":
    main()
