"""The three moves of the finite volumes. Each conserves mass and keeps it positive.

`mass` runs over (source, row, column, layer). `fluid` is each cell's volume of water or mass of
air, and the mixing ratio c is the one over the other.
"""

import numpy as np
from numba import njit

_compiled = njit(cache=True, error_model="numpy", fastmath=True)
_NEGLIGIBLE = 1e-30


@njit(inline="always")
def _face_value(a: float, b: float, c: float, d: float, e: float, courant: float) -> float:
    """Returns the mean of what leaves cell c for d, to fifth order, under Leonard's (1991)
    universal limiter."""
    behind, ahead = c - b, d - c
    fourth = (e - 3 * d + 3 * c - b) - (courant + 2) / 5 * (e - 4 * d + 6 * c - 4 * b + a)
    third = (ahead - behind) + (2 - courant) / 4 * fourth
    change = (1 - courant) / 2 * (ahead - (1 + courant) / 3 * third)
    sign = 1.0 if ahead > 0 else -1.0
    most = min(sign * ahead, sign * behind * (1 - courant) / (courant + 1e-12))
    return c + sign * max(0.0, min(sign * change, most))


@_compiled
def advect(
    mass: np.ndarray,
    fluid: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    share: float,
    dt: float,
    exited: np.ndarray,
) -> None:
    """Sweeps along each row of `fluid`, in which neighbours lie as many places apart as the fluxes
    have more places. The fluxes are a share of the way from `first` to `last`. The fluid moves too,
    so that a mixed tracer stays mixed (Easter, 1993)."""
    # Unsigned indices let the loops be vectorised.
    cells, faces = np.uint64(fluid.shape[1]), np.uint64(first.shape[1])
    one = faces - cells
    two, three, four, five = (
        one * np.uint64(2),
        one * np.uint64(3),
        one * np.uint64(4),
        one * np.uint64(5),
    )
    c, inverse = np.zeros(faces + five), np.zeros(faces + one)
    moved, carried = np.empty(faces), np.empty(faces)
    for j in range(len(fluid)):
        for n in range(faces):
            moved[n] = dt * (first[j, n] + share * (last[j, n] - first[j, n]))
        for n in range(cells):
            inverse[n + one] = 1 / fluid[j, n]
        for n in range(cells):
            fluid[j, n] += moved[n] - moved[n + one]
        for source in range(len(mass)):
            for n in range(cells):
                c[n + three] = mass[source, j, n] * inverse[n + one]
            for n in range(one):  # past an end, c stays level
                c[n + one] = c[n + two] = c[n + three]
                c[n + cells + three] = c[n + cells + four] = c[n + cells + two]
            for n in range(faces):
                c0, c1, c2 = c[n], c[n + one], c[n + two]
                c3, c4, c5 = c[n + three], c[n + four], c[n + five]
                flux, before, after = moved[n], inverse[n], inverse[n + one]
                ahead = flux > 0
                courant = flux * (before if ahead else -after)
                value = _face_value(
                    c0 if ahead else c5,
                    c1 if ahead else c4,
                    c2 if ahead else c3,
                    c3 if ahead else c2,
                    c4 if ahead else c1,
                    courant,
                )
                # What enters from outside has a Courant number of 0, and is clean.
                carried[n] = flux * value if (value > _NEGLIGIBLE) & (courant > 0) else 0.0
            for n in range(cells):
                mass[source, j, n] += carried[n] - carried[n + one]
            for n in range(one):
                exited[source] += carried[n + cells] - carried[n]


@_compiled
def mix_vertically(
    mass: np.ndarray,
    fluid: np.ndarray,
    down: np.ndarray,
    up: np.ndarray,
    dt: float,
    deposit: np.ndarray,
    exited: np.ndarray,
) -> None:
    """Takes a backward Euler step. Through each interface, the flux is `down` times c above it,
    less `up` times c below it."""
    rows, columns, layers = fluid.shape
    pivot, c, carry = np.empty((columns, layers)), np.empty((columns, layers)), np.empty(columns)
    for j in range(rows):
        carry[:] = 1.0
        for k in range(layers):
            for i in range(columns):
                rest = fluid[j, i, k] + dt * down[j, i, k] * carry[i]
                pivot[i, k] = 1 / (rest + dt * up[j, i, k + 1])
                carry[i] = rest * pivot[i, k]
        for source in range(len(mass)):
            carry[:] = 0.0
            for k in range(layers):
                for i in range(columns):
                    gained = mass[source, j, i, k] + dt * up[j, i, k] * carry[i]
                    carry[i] = c[i, k] = gained * pivot[i, k]
            for i in range(columns):
                exited[source] += dt * up[j, i, layers] * carry[i]
            for k in range(layers - 1, -1, -1):
                for i in range(columns):
                    value = c[i, k] + dt * down[j, i, k + 1] * pivot[i, k] * carry[i]
                    carry[i] = value if value > _NEGLIGIBLE else 0.0
                    mass[source, j, i, k] = carry[i] * fluid[j, i, k]
            for i in range(columns):
                deposit[source, j, i] += dt * down[j, i, 0] * carry[i]


@_compiled
def mix_horizontally(
    mass: np.ndarray,
    fluid: np.ndarray,
    p: np.ndarray,
    wet: np.ndarray,
    level: bool,
    east: float,
    north: float,
) -> None:
    """Exchanges material between the parts of neighbouring columns that share a range of p, the
    coordinate of their interfaces. Within a cell, c has van Leer's limited slope in p. `east` and
    `north` are K dt times a face's width over the distance across it. The layers are `level`
    if all columns have the same p."""
    rows, columns, layers = fluid.shape
    c, slope = np.empty(fluid.shape), np.zeros(fluid.shape)
    for source in range(len(mass)):
        for j in range(rows):
            for i in range(columns):
                here, edges = c[j, i], p[j, i]
                for k in range(layers):
                    here[k] = mass[source, j, i, k] / fluid[j, i, k]
                for k in range(1, 0 if level else layers - 1):
                    below, above = here[k] - here[k - 1], here[k + 1] - here[k]
                    span = edges[k + 2] + edges[k + 1] - edges[k] - edges[k - 1]
                    most = min(abs(below), abs(above)) / (edges[k + 1] - edges[k])
                    limited = max(-most, min((below + above) / span, most))
                    slope[j, i, k] = 2 * limited if below * above > 0 else 0.0
        for j in range(rows):
            for i in range(columns):
                for n, m, rate in ((j, i + 1, east), (j + 1, i, north)):
                    if n == rows or m == columns or not (wet[j, i] and wet[n, m]):
                        continue
                    ours, theirs, a, b = p[j, i], p[n, m], 0, 0
                    if level:
                        for k in range(layers):
                            moved = rate * (ours[k + 1] - ours[k]) * (c[n, m, k] - c[j, i, k])
                            mass[source, j, i, k] += moved
                            mass[source, n, m, k] -= moved
                        continue
                    while a < layers and b < layers:
                        low, high = max(ours[a], theirs[b]), min(ours[a + 1], theirs[b + 1])
                        if high > low:
                            difference = c[n, m, b] - c[j, i, a]
                            difference += (
                                slope[n, m, b] * (low + high - theirs[b] - theirs[b + 1]) / 2
                            )
                            difference -= slope[j, i, a] * (low + high - ours[a] - ours[a + 1]) / 2
                            mass[source, j, i, a] += rate * (high - low) * difference
                            mass[source, n, m, b] -= rate * (high - low) * difference
                        a, b = a + (ours[a + 1] <= high), b + (theirs[b + 1] <= high)
