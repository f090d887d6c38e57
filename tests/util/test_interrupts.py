"""Ctrl-C at any moment of a call raises KeyboardInterrupt, also while a kernel returns."""

import subprocess
import sys

import pytest

PROGRAM = """
import signal, threading, _thread
import numpy as np
import patchtt as ptt

signal.signal(signal.SIGINT, signal.default_int_handler)
grid = ptt.Grid({"x": (0, 1)}, bits=24)
F = ptt.interpolate(lambda x: 1 / (0.01 + (x - 0.3) ** 2), grid)
G = ptt.interpolate(lambda x: np.sin(30 * x * x), grid)
before = ptt.add(F, G)(0.5)
for delay in np.linspace(0.001, 0.01, 100):
    try:
        threading.Timer(delay, _thread.interrupt_main).start()
        while True:
            ptt.add(F, G)
    except KeyboardInterrupt:
        pass
assert ptt.add(F, G)(0.5) == before
"""


@pytest.mark.slow
def test_interrupts_within_small_sums():
    assert subprocess.run([sys.executable, "-c", PROGRAM], timeout=200).returncode == 0
