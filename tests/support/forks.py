"""Python programs forked from a process that has Coverwatch loaded, which saves each some seconds of starting."""

import multiprocessing
import os
import runpy
import subprocess
import sys
from contextlib import chdir, suppress
from multiprocessing import forkserver
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]


class Fork:
    """A real process that runs `python ARGUMENTS` with its output in `log`. It is handled like a `subprocess.Popen`."""

    def __init__(self, arguments, log):
        self.args = [str(argument) for argument in arguments]
        forkserver.set_forkserver_preload(["tests.support.preload"])
        with chdir(REPOSITORY):  # where the server finds that module
            forkserver.ensure_running()
        log.write_text("")
        context = multiprocessing.get_context("forkserver")
        self._process = context.Process(target=_run, args=(self.args, dict(os.environ), log))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self._process.kill()


def _run(arguments, environment, log):
    os.environ.clear()
    os.environ.update(environment)
    with log.open("ab") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    match arguments:
        case ["-m", module, *rest]:
            sys.argv = [module, *rest]
            runpy.run_module(module, run_name="__main__")
        case ["-c", code, *rest]:
            sys.argv = ["-c", *rest]
            exec(code, {"__name__": "__main__"})
        case _:
            raise ValueError(f"only -m and -c can be forked, not {arguments}")
