"""Helpers that several test modules use."""

import subprocess
import sys

import numpy as np
from scipy import stats

# Each statistical check fails a correct engine with about this probability.
FALSE_ALARM = 1e-5
SIGMAS = stats.norm.isf(FALSE_ALARM / 2)
DT_SCHEMES = ("geodesic", "ermak-nasstrom", "double-block", "gaussian", "milstein", "visser")


def p_value(counts, probabilities):
    """Pearson's test. Sparse bins are pooled with whatever probability lies outside the bins,
    so `counts` must end with the count outside."""
    counts = np.ravel(counts)
    expected = np.append(probabilities, max(1 - np.sum(probabilities), 0)) * counts.sum()
    sparse = expected < 20
    sparse[np.argmin(np.where(sparse, np.inf, expected))] = True
    found, expected = (np.append(a[~sparse], a[sparse].sum()) for a in (counts, expected))
    return stats.chi2.sf(((found - expected) ** 2 / expected).sum(), len(found) - 1)


def histogram(z, edges):
    counts = np.histogram(z, edges)[0]
    return np.append(counts, len(z) - counts.sum())


def assert_law(z, edges, cumulative):
    assert p_value(histogram(z, edges), np.diff(cumulative)) > FALSE_ALARM


def assert_mean(samples, expected):
    samples = np.asarray(samples, float)
    assert abs(samples.mean() - expected) <= SIGMAS * samples.std() / np.sqrt(samples.size)


def assert_same_bits(first, second):
    assert set(first.variables) == set(second.variables)
    for name in first.variables:
        np.testing.assert_array_equal(first[name].values, second[name].values, err_msg=name)


def command(*arguments):
    return [sys.executable, "-m", "gpurdm", *map(str, arguments)]


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
