"""`palm serve` as a process."""

import re
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil


class Served:
    def __init__(self, process):
        self.process, self.said = process, ""

    def wait_for(self, pattern):
        for line in self.process.stdout:
            self.said += line
            if found := re.search(pattern, line):
                return found
        raise AssertionError(f"palm serve ended without saying {pattern!r}:\n{self.said}")

    def url(self):
        return self.wait_for(r"Serving \S+ at (\S+)/v1")[1]

    def children(self):
        return running(psutil.Process(self.process.pid).children())

    def servers(self):
        """Those that have adapters."""
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.NoSuchProcess):
                found += [child] if "--lora-modules" in child.cmdline() else []
        return found

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)


@contextmanager
def palm_serve(manifest, *arguments, env=None, prefix=()):
    command = [*prefix, sys.executable, "-m", "palm_engine", "serve", str(manifest), "--port", "0", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=env) as process:
        try:
            yield Served(process)
        finally:
            process.kill()


def running(processes):
    def runs(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if runs(process)]
