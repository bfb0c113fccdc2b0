// A column whose K is linear within each cell of a table. A particle is held as (cell, offset),
// so its precision follows the cell's size and not its distance from the origin.
//
// A run has a table for each step class, which is a range of step lengths, and for each interval
// of K's times. They lie end to end, and each particle is in the one that suits its own step.
#pragma once
#include "../core/vec4.h"
#include "params.h"

namespace gpurdm {

// A cell, in which K = k_low + slope (z - base) for z from base to base + width.
template <class T>
struct TableCell { T k_low, slope, width, base; };

// The case's own K in that cell, where TableCell has the K that is fitted to the step. The
// conductance is 1 / the integral of dz / K across the cell.
template <class T>
struct CellDetails { T k_low, slope, conductance, unused; };

// A cell as a flight sees it that crosses it in one direction: dK/dz along the flight, and the jumps
// in K on leaving by either side. A wall is a jump of minus infinity.
template <class T>
struct Gate { T twice_slope, width, twice_jump_ahead, twice_jump_behind; };

// What settling adds to a Gate: the conductance, negative for a downward flight, and 2 K at the far
// side over the cell's width.
template <class T>
struct SettlingForce { T conductance, twice_far_k_per_width, unused_1, unused_2; };

// The cells of one step class's table, counted from the first cell of its interval of K's times.
template <class T>
struct CellRange { T first, count, unused_1, unused_2; };

// Returns the fractional index of a positive x on the axis, clamped to its ends.
GPURDM_INLINE Real index_on(const LogAxis& axis, Real x) {
  return clamp(fma(log(max(x, TINY)), axis.scale, axis.shift), 0, Scalar(axis.last));
}

struct TableColumn {
  struct Place {
    Int step_class, first, last;  // the table's class, and its lowest and highest cell
    Int cell;
    Real offset;
    Real k_low, slope, width, base;  // the cell's vec4
    Real time_weight;                    // the fraction of the interval of K's times that has gone

    // Selects between two places, which must be in the same table.
    friend GPURDM_INLINE Place pick(Mask mask, const Place& yes, const Place& no) {
      return {no.step_class, no.first, no.last,
              select(mask, yes.cell, no.cell),   select(mask, yes.offset, no.offset),
              select(mask, yes.k_low, no.k_low), select(mask, yes.slope, no.slope),
              select(mask, yes.width, no.width), select(mask, yes.base, no.base), no.time_weight};
    }
  };

  struct Flight;

  const Mixing& mixing;
  const Scalar* tables;

  GPURDM_INLINE TableColumn(const Mixing& given, const Scalar* all) : mixing(given), tables(all) {}

  // Returns a vec4, interpolated in time if K changes.
  template <template <class> class Fields>
  GPURDM_INLINE Fields<Real> read(int table, Int row, [[maybe_unused]] Real time_weight) const {
    Vec4 vec4 = gather_vec4(tables + table, row);
    if constexpr (CHANGING) {
      const Vec4 change = gather_vec4(tables + table + mixing.tables.changes, row);
      GPURDM_UNROLL for (int i = 0; i < 4; ++i) {
        vec4.field[i] = fma(time_weight, change.field[i], vec4.field[i]);
      }
    }
    return named<Fields>(vec4);
  }

  // Returns the place of the height z in the first table.
  GPURDM_INLINE Place locate(Real z) const {
    Place at;
    at.step_class = at.first = 0;
    at.time_weight = 0;
    at.last = mixing.tables.first_cells - 1;
    at.cell = search(tables + mixing.tables.lowest, mixing.tables.first_cells, z);
    refresh(at);
    at.offset = clamp(z - at.base, 0, at.width);
    return at;
  }

  // Loads the vec4 of the particle's cell.
  GPURDM_INLINE void refresh(Place& at) const {
    const auto cell = read<TableCell>(mixing.tables.cells, at.cell, at.time_weight);
    at.k_low = cell.k_low;
    at.slope = cell.slope;
    at.width = cell.width;
    at.base = cell.base;
  }

  // Moves the particle to its table for a new segment, which may lie in a new interval of K's times.
  GPURDM_INLINE void enter(const Interval& interval, Place& at, Mask moving) const {
    if constexpr (CHANGING) at = in_its_table(interval.first_class, interval.first_cell, at, moving);
  }

  // Sets the time at which K is read to `early` before the segment's stop.
  GPURDM_INLINE void set_time(const Interval& interval, Place& at, Real early) const {
    if constexpr (CHANGING) at.time_weight = clamp((interval.k_start - early) * interval.k_rate, 0, 1);
  }

  // Moves the particle to the table for a step of length dt, whose middle lies `early` before the stop.
  GPURDM_INLINE void fit(const Interval& interval, Place& at, Real dt, Real early) const {
    set_time(interval, at, early);
    if (mixing.tables.steps.last > 0) {
      const Int step_class = to_int(nearest(index_on(mixing.tables.steps, dt)));
      const Mask moves = (dt > 0) & !(step_class == at.step_class);
      at.step_class = select(moves, step_class, at.step_class);
      if (any(moves)) at = in_its_table(interval.first_class, interval.first_cell, at, moves);
    }
    if constexpr (CHANGING) refresh(at);
  }

  // Rounding must not carry a particle over a node, which may be a barrier.
  GPURDM_INLINE Real z(const Place& at) const {
    return clamp(at.base + at.offset, gather(tables + mixing.tables.lowest, at.cell),
                 gather(tables + mixing.tables.highest, at.cell));
  }

  // Returns the case's own K, whereas `k` returns the one that is fitted to the step.
  GPURDM_INLINE Real true_k(const Place& at) const {
    const auto details = read<CellDetails>(mixing.tables.details, at.cell, at.time_weight);
    return max(fma(details.slope, at.offset, details.k_low), 0);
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
  // Returns the same height as a place in the table of the particle's step class, found by bisection.
  GPURDM_COLD Place in_its_table(int first_class, int first_cell, Place at, Mask moves) const {
    const auto cells = gather_named<CellRange>(tables + mixing.tables.step_classes, at.step_class + first_class);
    const Int first = to_int(cells.first) + first_cell;
    moves = moves & !(first == at.first);
    if (!any(moves)) return at;
    const Real here = z(at), base = at.base;
    at.first = select(moves, first, at.first);
    at.last = select(moves, first + to_int(cells.count) - 1, at.last);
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

  // Moves by dz, cell by cell. A wall reflects the particle if MIRROR, and otherwise stops it.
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
