"""The same bits from any batch, thread or process, and no more threads than free cores."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rbdo_magnetics.smes import kernel, threads
from rbdo_magnetics.smes.kernel import evaluate
from tests.support.smes_designs import team22_designs

DESIGNS = team22_designs(700, seed=4, on_bounds=0.2)


@pytest.fixture(autouse=True)
def _eight_free_cores(monkeypatch):
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", *threads._MPI_RANKS):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 8)


def assert_same_bits(parts):
    """`parts` are the results for consecutive slices of the designs."""
    for whole, pieces in zip(evaluate(DESIGNS, True), zip(*parts, strict=True), strict=True):
        assert_array_equal(np.concatenate(pieces, axis=-1), whole)


@pytest.mark.parametrize("batches", [700, 100, 2])
def test_batch_size_changes_no_bit(batches):
    assert_same_bits([evaluate(part, True) for part in np.split(DESIGNS, batches, axis=1)])


def test_asking_for_partials_changes_no_bit():
    assert_array_equal(evaluate(DESIGNS)[0], evaluate(DESIGNS, True)[0])


@pytest.mark.parametrize("count", [1, 2, 3])
def test_thread_count_changes_no_bit(monkeypatch, count):
    with monkeypatch.context() as patch:
        patch.setattr(threads, "thread_count", lambda: count)
        result = evaluate(DESIGNS, True)
    assert_same_bits([result])


def test_calls_from_several_threads_at_once():
    with ThreadPoolExecutor(7) as pool:
        assert_same_bits(list(pool.map(evaluate, np.split(DESIGNS, 28, axis=1), [True] * 28)))
        assert pool.submit(threads.thread_count).result() == 1


@pytest.mark.slow
def test_a_spawned_worker_gives_the_same_bits_on_one_thread():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same_bits([pool.submit(evaluate, DESIGNS, True).result()])
        assert pool.submit(threads.thread_count).result() == 1


@pytest.mark.parametrize(("nodes", "on_caller"), [(1, True), (256, True), (700, False)])
def test_only_large_batches_start_threads(monkeypatch, nodes, on_caller):
    used, compiled = set(), kernel._evaluate_nodes

    def spy(*arguments):
        used.add(threading.current_thread())
        compiled(*arguments)

    monkeypatch.setattr(kernel, "_evaluate_nodes", spy)
    evaluate(DESIGNS[:, :nodes])
    assert (used == {threading.current_thread()}) == on_caller


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, 8),
        ({"OMP_NUM_THREADS": "3,1"}, 3),
        ({"OMP_NUM_THREADS": "64"}, 8),
        ({"OMP_NUM_THREADS": "many"}, 8),
        ({"PMI_RANK": "0"}, 1),
    ],
)
def test_thread_count_follows_the_environment(monkeypatch, environment, expected):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert threads.thread_count() == expected


def test_numbas_own_setting_wins(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "8")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("PMI_RANK", "0")
    assert threads.thread_count() == 8
