"""The collectives and the shares of k-points, against values that are known for each rank."""

import itertools
import math
import os
import pickle
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.group.launch import outcomes, results
from torchpt.basis.share import Share
from torchpt.core.processes import ALONE, LostProcessError, Processes


def values_of(rank, size):
    """A strided view with a lazy conjugate, which the backends would read wrongly."""
    generator = torch.Generator().manual_seed(rank)
    return torch.randn(size, 6, dtype=torch.complex128, generator=generator).T[::2].conj()


def test_short_and_long_tensors_are_summed_compared_and_passed_on():
    def exchange(group):
        with (processes := Processes.of(group)).together():
            found = []
            for size in (2, 700):
                own = values_of(processes.rank, size)
                real = own.real.clone()
                real[0, 0] = math.nan if processes.rank == 2 else real[0, 0]
                sent = processes.broadcast(own, 1)
                found += [processes.sum(own), processes.gather(own), sent, processes.max(real)]
            flags = processes.any(processes.rank == 1), processes.all(processes.rank > 0)
            return found, flags, processes.each(processes.rank), processes.told(processes.rank + 5)

    expected = []
    for size in (2, 700):
        every = torch.stack([values_of(rank, size) for rank in range(3)])
        largest = every.real.amax(0)
        largest[0, 0] = math.nan
        expected += [every.sum(0), every, every[1], largest]
    for found, *plain in results(3, exchange):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-14, equal_nan=True)
        assert plain == [(True, False), [0, 1, 2], 5]


def test_an_error_reaches_all_at_the_block_that_it_was_raised_in_and_the_group_goes_on():
    class Unpicklable(Exception):
        pass

    def fail(group):
        processes, caught = Processes.of(group), []
        for error in (KeyError("mine"), Unpicklable("odd"), KeyboardInterrupt()):
            try:
                with processes.together():
                    if processes.rank == 1:
                        raise error
                    try:
                        with processes.together():
                            processes.sum(torch.ones(1000))
                    except Exception:
                        caught.append("an inner handler, which process 1 has not come to")
            except BaseException as found:
                caught.append((type(found).__name__, str(found), getattr(found, "__notes__", [])))
        with processes.together():
            return caught, processes.sum(torch.ones(())).item()

    note = ["This was raised on process 1 of 3."]
    first, failed, last = results(3, fail)
    assert first == last
    assert first == (
        [
            ("KeyError", "'mine'", note),
            ("RuntimeError", "Unpicklable: odd", note),
            ("KeyboardInterrupt", "", note),
        ],
        3,
    )
    assert [x[0] for x in failed[0]] == [x[0] for x in first[0]]


def test_processes_that_are_out_of_step_say_so():
    def differ(group):
        with (processes := Processes.of(group)).together():
            processes.sum(torch.ones(1000 + processes.rank))

    assert all("different steps" in str(error) for error in outcomes(2, differ))


@pytest.mark.parametrize("killed", [0, 3])
def test_all_others_learn_of_a_killed_process_while_they_stay_alive(killed):
    def work(group):
        with (processes := Processes.of(group)).together():
            for round_ in range(5):
                if (processes.rank, round_) == (killed, 3):
                    os.kill(os.getpid(), signal.SIGKILL)
                processes.sum(torch.ones(1000))

    found = outcomes(5, work)
    assert found.pop(killed) == -signal.SIGKILL
    assert all(isinstance(x, LostProcessError) and "same command" in str(x) for x in found)


def test_what_is_no_group_is_refused_and_none_is_this_process_alone():
    with pytest.raises(ValueError, match=r"group is 2\. Give a process group"):
        Processes.of(2)
    assert pickle.loads(pickle.dumps(Processes.of(None))) == ALONE


@pytest.mark.parametrize("counts", [(1,), (7,), (5, 3), (1, 4), (5, 5, 5), (32, 32, 32)])
def test_each_kpoint_is_owned_once_and_the_shares_are_even(counts):
    total = math.prod(counts)
    for size in (1, 2, 3, 8, 64):
        processes = SimpleNamespace(rank=size - 1, size=size)
        dealt = Share.dealt(processes, total, 1)
        boxed, corner, sides = Share.boxed(processes, counts, 1)
        for share in (dealt, boxed):
            assert sorted(share.table[share.owned]) == list(range(total))
        assert np.ptp(dealt.owned.sum(1)) <= 1
        box = (corner + np.array([*itertools.product(*map(range, sides))])) % counts
        assert np.array_equal(np.ravel_multi_index(box.T, counts), boxed.points)
        assert 2 <= len(box) <= max(2 * math.ceil(total / size), 2)
