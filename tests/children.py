"""Scripts in a process of their own, for tests that limit it or kill it."""

import os
import subprocess
import sys
import textwrap


def started(script, *arguments, env=None, **options):
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", **(env or {})}
    return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, **options)


def output_of(script, *arguments, **options):
    """Its lines. It must end well, and print no complaint."""
    with started(script, *arguments, stderr=subprocess.PIPE, **options) as child:
        out, complaints = child.communicate()
    assert (child.returncode, complaints) == (0, ""), complaints
    return out.splitlines()
