"""Philox4x32-10 on every backend."""

import pytest

from gpurdm._backends import BACKENDS
from gpurdm._backends.known_answers import PHILOX_KNOWN_ANSWERS, philox_matches


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("backend", ["cpu", "numpy"])
def test_philox_known_answers(backend, precision):
    assert philox_matches(BACKENDS[backend](), precision)


def test_philox_known_answers_on_cuda(cupy):
    assert philox_matches(BACKENDS["cuda"]())


def test_the_known_answers_are_random123s(shared):
    lines = (shared / "data" / "philox4x32_10.txt").read_text().splitlines()
    published = [[int(word, 16) for word in line.split()[2:]] for line in lines]
    assert published == [[*counter, *key, *words] for counter, key, words in PHILOX_KNOWN_ANSWERS]
