"""Ctrl-C at any moment of a call raises KeyboardInterrupt, also while a kernel returns."""

import subprocess
import sys

import pytest

PROGRAM = """
import signal, sys, threading, _thread
import numpy as np
import patchtt as ptt

number = signal.Signals[sys.argv[1]]
signal.signal(number, signal.default_int_handler)
grid = ptt.Grid({"x": (0, 1)}, bits=24)
F = ptt.interpolate(lambda x: 1 / (0.01 + (x - 0.3) ** 2), grid)
G = ptt.interpolate(lambda x: np.sin(30 * x * x), grid)
before = ptt.add(F, G)(0.5)
for delay in np.linspace(0.001, 0.01, 100):
    try:
        threading.Timer(delay, _thread.interrupt_main, [number]).start()
        while True:
            ptt.add(F, G)
    except KeyboardInterrupt:
        pass
assert ptt.add(F, G)(0.5) == before
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGUSR1"])
def test_interrupts_within_small_sums(name):
    assert subprocess.run([sys.executable, "-c", PROGRAM, name], timeout=200).returncode == 0
