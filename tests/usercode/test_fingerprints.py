"""A function is known by its code and by every value that it uses."""

import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest

from tomorecon.usercode.fingerprints import fingerprint


def function_in(source):
    namespace = {"__name__": "users_script", "np": np, "partial": partial}
    exec(source, namespace)
    return namespace["f"]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda x: x * {}",
        "def f(x, step={}): return x * step",
        "STEP = {}\ndef f(x): return x * STEP",
        "def helper(x): return x + {}\ndef f(x): return helper(x)",
        "def make(step): return lambda x: x * step\nf = make({})",
        "TABLE = np.zeros(5000)\nTABLE[2500] = {}\ndef f(x): return [TABLE[k] for k in x]",
        "f = partial(np.clip, a_min=0, a_max={})",
        "class Rule:\n    def __call__(self, x): return x * self.step\nf = Rule()\nf.step = {}",
    ],
)
def test_any_change_gives_another_fingerprint(source):
    first, again, changed = (fingerprint(function_in(source.format(value))) for value in (1, 1, 2))
    assert first is not None and first == again
    assert changed is not None and changed != first


def test_comments_and_line_numbers_do_not_count():
    plain = function_in("def f(x): return x + 1")
    commented = function_in("\n\ndef f(x):\n    # Add one.\n    return x + 1")
    assert fingerprint(plain) == fingerprint(commented)


def test_what_cannot_be_inspected_is_unknown():
    lock = threading.Lock()
    assert fingerprint(lambda: lock) is None
    assert fingerprint(function_in("def f(x): return x * np.load('weights.npy')")) is None


def test_another_process_gives_the_same_fingerprint():
    script = "from tomorecon.usercode.fingerprints import fingerprint as f; print(f(lambda x: x in {'a', 'b', 'c'}))"
    outputs = {subprocess.check_output([sys.executable, "-c", script], text=True) for _ in range(2)}
    assert len(outputs) == 1 and outputs != {"None\n"}
