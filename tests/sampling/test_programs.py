"""A process keeps the programs that it used last, and no more."""

from collections import OrderedDict
from types import SimpleNamespace

import numpy as np

from jaxfts.sampling import programs


def test_the_programs_used_longest_ago_leave_memory(monkeypatch):
    compiled = []

    def compile_(kernel, layout, group, slots):
        compiled.append(len(group.origins))
        return programs.Programs(None, None)

    monkeypatch.setattr(programs, "_compile", compile_)
    monkeypatch.setattr(programs, "_kept", OrderedDict())
    monkeypatch.setattr(programs, "_MOST_KEPT", 2)
    for size in (1, 2, 1, 3, 1, 2):
        programs.compile_programs("fast", None, SimpleNamespace(origins=np.zeros(size)), 16)
    assert compiled == [1, 2, 3, 2]
    assert len(programs._kept) == 2
