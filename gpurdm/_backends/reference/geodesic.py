"""One unit of pseudo-time with velocity w and acceleration H K'(z)."""

import numpy as np

from .column import Profile


def fly(profile: Profile, z: np.ndarray, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    column = profile.column
    if column.kind == "open":
        return np.maximum(z + w + h * column.slope / 2, profile.floor)
    if column.kind == "parabolic":
        omega, middle = np.sqrt(-2 * h * column.curvature), (profile.floor + profile.top) / 2
        swung = middle + (z - middle) * np.cos(omega) + w * np.sinc(omega / np.pi)
        return np.clip(swung, profile.floor, profile.top)
    return _through_cells(profile, z, w, h)


def _through_cells(profile: Profile, z: np.ndarray, w: np.ndarray, h: np.ndarray) -> np.ndarray:
    # Beyond each wall lies a cell of K = 0, which no particle can enter.
    k_low, k_high = np.append(profile.k_low, 0), np.append(profile.k_high, 0)
    cell, left, result = profile.cell(z), np.ones(len(z)), z.copy()
    flying = np.arange(len(z))
    first_entrance, since_first = np.full(len(z), -1), np.zeros(len(z))
    last_visit = 8 * len(k_low) + 32
    for visit in range(last_visit + 1):
        pull = h * profile.slopes[cell]
        low, high = profile.nodes[cell], profile.nodes[cell + 1]
        squared_at_low, squared_at_high = w**2 + 2 * pull * (low - z), w**2 + 2 * pull * (high - z)
        exits_up = np.where(w > 0, squared_at_high > 0, squared_at_low <= 0)
        squared, node = (
            np.where(exits_up, squared_at_high, squared_at_low),
            np.where(exits_up, high, low),
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # a particle at rest never leaves
            w_exit = np.where(exits_up, 1, -1) * np.sqrt(squared)
            time = np.where(exits_up == (w > 0), 2 * (node - z) / (w + w_exit), (w_exit - w) / pull)
        stays = ~(time < left) | (visit == last_visit)
        end = (z + w * left + pull * left**2 / 2)[stays]
        result[flying[stays]] = np.clip(
            end, profile.lowest[cell[stays]], profile.highest[cell[stays]]
        )
        if stays.all():
            break
        state = flying, cell, h, left, time, exits_up, squared, node, first_entrance, since_first
        flying, cell, h, left, time, exits_up, squared, z, first_entrance, since_first = (
            array[~stays] for array in state
        )

        neighbour = np.where(exits_up, cell + 1, cell - 1)
        before = np.where(exits_up, k_high[cell], k_low[cell])
        after = np.where(exits_up, k_low[neighbour], k_high[neighbour])
        beyond = squared + 2 * h * (after - before)
        enters = (beyond > 0) & (before > 0) & (after > 0)
        rising = exits_up == enters
        cell = np.where(enters, neighbour, cell)
        w = np.where(rising, 1, -1) * np.sqrt(np.where(enters, beyond, squared))
        left = left - time

        # The orbit is periodic: back at its first entrance, the whole periods can be dropped.
        entrance = 2 * cell + rising
        if visit == 0:
            first_entrance = entrance
        else:
            since_first = since_first + time
            again = entrance == first_entrance
            left[again] = np.mod(left[again], np.maximum(since_first[again], 1e-300))
    return result
