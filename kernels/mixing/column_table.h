// A column whose K is linear within each cell of a table. A particle is held as (cell, offset),
// so its precision follows the cell's size and not its distance from the origin.
//
// A run has a table for each level, which is a range of step lengths, and for each interval of
// K's times. They lie end to end, and each particle is in the one that suits its own step.
#pragma once
#include "params.h"

namespace gpurdm {

// Where a positive x lies on the ladder, from 0 to its last rung.
GPURDM_INLINE Real rung(const Ladder& ladder, Real x) {
  return clamp(fma(log(max(x, TINY)), ladder.scale, ladder.shift), 0, Scalar(ladder.last));
}

struct TableColumn {
  struct Place {
    Int level, first, last;  // the table's level, and its lowest and highest cell
    Int cell;
    Real offset;
    Real k_low, slope, width, base;  // the cell's record
    Real elapsed;                    // the share of the interval of K's times that has gone

    // Both are in one table.
    friend GPURDM_INLINE Place pick(Mask mask, const Place& yes, const Place& no) {
      return {no.level, no.first, no.last,
              select(mask, yes.cell, no.cell),   select(mask, yes.offset, no.offset),
              select(mask, yes.k_low, no.k_low), select(mask, yes.slope, no.slope),
              select(mask, yes.width, no.width), select(mask, yes.base, no.base), no.elapsed};
    }
  };

  struct Flight;

  const Mixing& mixing;
  const Scalar* tables;

  GPURDM_INLINE TableColumn(const Mixing& given, const Scalar* all) : mixing(given), tables(all) {}

  GPURDM_INLINE Record read(int table, Int row, [[maybe_unused]] Real elapsed) const {
    Record record = gather_record(tables + table, row);
    if constexpr (CHANGING) {
      const Record change = gather_record(tables + table + mixing.tables.changes, row);
      GPURDM_UNROLL for (int i = 0; i < 4; ++i) {
        record.field[i] = fma(elapsed, change.field[i], record.field[i]);
      }
    }
    return record;
  }

  // In the first table.
  GPURDM_INLINE Place locate(Real z) const {
    Place at;
    at.level = at.first = 0;
    at.elapsed = 0;
    at.last = mixing.tables.first_cells - 1;
    at.cell = search(tables + mixing.tables.lowest, mixing.tables.first_cells, z);
    refresh(at);
    at.offset = clamp(z - at.base, 0, at.width);
    return at;
  }

  GPURDM_INLINE void refresh(Place& at) const {
    const Record cell = read(mixing.tables.cells, at.cell, at.elapsed);
    at.k_low = cell.field[0];
    at.slope = cell.field[1];
    at.width = cell.field[2];
    at.base = cell.field[3];
  }

  // At the start of a segment, which may lie in a new interval of K's times.
  GPURDM_INLINE void enter(const Interval& interval, Place& at, Mask moving) const {
    if constexpr (CHANGING) at = in_its_table(interval.first_level, interval.first_cell, at, moving);
  }

  // To `early` before the segment's stop.
  GPURDM_INLINE void set_time(const Interval& interval, Place& at, Real early) const {
    if constexpr (CHANGING) at.elapsed = clamp((interval.k_start - early) * interval.k_rate, 0, 1);
  }

  // Before a step of length dt, whose middle lies `early` before the stop.
  GPURDM_INLINE void fit(const Interval& interval, Place& at, Real dt, Real early) const {
    set_time(interval, at, early);
    if (mixing.tables.steps.last > 0) {
      const Int level = to_int(nearest(rung(mixing.tables.steps, dt)));
      const Mask moves = (dt > 0) & !(level == at.level);
      at.level = select(moves, level, at.level);
      if (any(moves)) at = in_its_table(interval.first_level, interval.first_cell, at, moves);
    }
    if constexpr (CHANGING) refresh(at);
  }

  // Rounding must not carry a particle over a node, which may be a barrier.
  GPURDM_INLINE Real z(const Place& at) const {
    return clamp(at.base + at.offset, gather(tables + mixing.tables.lowest, at.cell),
                 gather(tables + mixing.tables.highest, at.cell));
  }

  // The case's own K, where `k` is the one that is fitted to the step.
  GPURDM_INLINE Real true_k(const Place& at) const {
    const Record detail = read(mixing.tables.details, at.cell, at.elapsed);
    return max(fma(detail.field[1], at.offset, detail.field[0]), 0);
  }

  GPURDM_INLINE Real height(const Place& at) const { return at.base - mixing.floor + at.offset; }
  GPURDM_INLINE Real k(const Place& at) const { return max(fma(at.slope, at.offset, at.k_low), 0); }
  GPURDM_INLINE Real slope(const Place& at) const { return at.slope; }

  // Moves by dz with any number of reflections; true where that number is odd.
  GPURDM_INLINE Mask reflect(Place& at, Real dz) const {
    const Scalar period = 2 * mixing.depth;
    dz = fma(nearest(dz * (1 / period)), -period, dz);
    return shift<true>(at, clamp(dz, -period, period));
  }

  // Moves by dz and stops at a wall; true where that wall is the floor.
  GPURDM_INLINE Mask slide(Place& at, Real dz) const { return shift<false>(at, dz); }

 private:
  GPURDM_COLD Place in_its_table(int first_level, int first_cell, Place at, Mask moves) const {
    const Record level = gather_record(tables + mixing.tables.levels, at.level + first_level);
    const Int first = to_int(level.field[0]) + first_cell;
    moves = moves & !(first == at.first);
    if (!any(moves)) return at;
    const Real here = z(at), base = at.base;
    at.first = select(moves, first, at.first);
    at.last = select(moves, first + to_int(level.field[1]) - 1, at.last);
    Int found = at.first;
    GPURDM_ROLLED for (int count = mixing.tables.most_cells; count > 1; count -= count / 2) {
      const Int middle = select(found + count / 2 < at.last, found + count / 2, at.last);
      found = select(gather(tables + mixing.tables.lowest, middle) <= here, middle, found);
    }
    at.cell = select(moves, found, at.cell);
    refresh(at);
    at.offset = select(moves, clamp((base - at.base) + at.offset, 0, at.width), at.offset);
    return at;
  }

  template <bool MIRROR>
  GPURDM_INLINE Mask shift(Place& at, Real dz) const {
    Mask touched = everywhere(false);
    at.offset = at.offset + dz;
    while (any((at.offset < 0) | (at.offset > at.width))) {
      const Mask down = at.offset < 0, up = at.offset > at.width;
      const Mask at_floor = down & (at.cell == at.first);
      const Mask at_top = up & (at.cell == at.last);
      const Mask falls = down ^ at_floor, climbs = up ^ at_top;
      const Real excess = at.offset - at.width;
      at.offset = select(at_floor, MIRROR ? -at.offset : Real(0), at.offset);
      at.offset = select(at_top, MIRROR ? at.width - excess : at.width, at.offset);
      at.offset = select(climbs, excess, at.offset);
      at.cell = select(falls, at.cell - 1, select(climbs, at.cell + 1, at.cell));
      refresh(at);
      at.offset = select(falls, at.offset + at.width, at.offset);
      touched = MIRROR ? touched ^ at_floor ^ at_top : touched | at_floor;
    }
    return touched;
  }
};

}  // namespace gpurdm
