// Advection in closed form, cell by cell (Pollock, 1988; Doos, 1995). Each flux is linear along its own
// axis, so with s the integral of dt over the cell's mass, a fraction moves as da/ds = F(a). Fluxes
// are those of the middle of the step, and masses are linear in time.
#pragma once
#include "grid.h"

namespace gpurdm {

// A layer under 0 is minus the particle's fate.
struct Spot {
  Int column, layer;
  Real a, b, c;
  Real left;  // seconds
};

struct Drift {
  Spot spot;
  Real middle, end;  // of the step, as shares of the time between the records
};

// Along one axis of a cell.
struct Track {
  Real flux, gain, s;  // and how long it takes to reach a face
  Mask up;

  GPURDM_INLINE Track(Real low, Real high, Real fraction) : gain(high - low) {
    flux = fma(gain, fraction, low);
    up = flux > 0;
    const Real ahead = select(up, high, low);
    const Mask reaches = (up & (ahead > 0)) | ((flux < 0) & (ahead < 0));
    s = select(reaches, select(up, 1 - fraction, -fraction) * mean_inverse(flux, select(reaches, ahead, flux)), 1 / TINY);
  }

  // If it `leaves`, it lies on the near face of the next cell.
  GPURDM_INLINE Real moved(Real fraction, Real by, Mask leaves) const {
    return select(leaves, select(up, Real(0), 1), clamp(fma(flux * by, exprel(gain * by), fraction), 0, 1));
  }

  GPURDM_INLINE Int step(Mask leaves, int size) const { return select(leaves, select(up, Int(size), -size), 0); }
};

// Through one cell. True where there is time left for the next.
GPURDM_INLINE Mask drift(const Grid& grid, Scalar pace, Drift& particle, Spot& result, u32 n) {
  // One that circles the edge between four cells crosses them ever faster, and gets nowhere.
  constexpr u32 MOST_CELLS = 1 << 14;
  Spot& at = particle.spot;
  const int slots = grid.layers + 1;
  const Int slot = (grid.base(at.column) + at.layer) << 1;
  const Record sides = gather_record(grid.cells, slot), own = gather_record(grid.cells, slot + 1);
  const Real middle = particle.middle;
  const Track along(at_time(sides, 0, middle), at_time(gather_record(grid.cells, slot + 2 * slots), 0, middle), at.a);
  const Track across(at_time(sides, 1, middle), at_time(gather_record(grid.cells, slot + 2 * slots * grid.row), 1, middle), at.b);
  const Track upward(at_time(own, 0, middle), at_time(gather_record(grid.cells, slot + 3), 0, middle), at.c);

  const Real growth = (own.field[3] - own.field[2]) * pace, last_mass = at_time(own, 1, particle.end);
  const Real mass = fma(-growth, at.left, last_mass), whole = at.left * mean_inverse(mass, last_mass);
  const Real s = min(min(along.s, across.s), min(upward.s, whole));
  const Mask leaves = s < whole, by_a = leaves & (s == along.s), by_b = leaves & !by_a & (s == across.s);
  const Mask by_c = leaves ^ by_a ^ by_b;
  Spot next = {at.column + along.step(by_a, 1) + across.step(by_b, grid.row),
               at.layer + upward.step(by_c, 1),
               along.moved(at.a, s, by_a),
               across.moved(at.b, s, by_b),
               upward.moved(at.c, s, by_c),
               select(leaves, max(fma(-mass * s, exprel(growth * s), at.left), 0), 0)};
  result = next;
  Mask ends = everywhere(false);
  if (any(leaves)) {
    const Record entered = gather_record(grid.cells, ((grid.base(next.column) + next.layer) << 1) + 1);
    ends = entered.field[2] == NO_FLUID;
    next.column = select(ends, at.column, next.column + to_int(select(entered.field[2] == GHOST, entered.field[3], 0)));
    next.layer = select(ends, at.layer, next.layer);
    result.column = next.column;
    result.layer = select(ends, select(by_c & !upward.up, Int(-DEPOSITED), -EXITED), next.layer);
  }
  at = next;
  return leaves & !ends & everywhere(n < MOST_CELLS);
}

}  // namespace gpurdm
