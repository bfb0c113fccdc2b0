// A column whose K is linear within each cell of a table. A particle is held as (cell, offset),
// so its precision follows the cell's size and not its distance from the origin.
#pragma once
#include "layout.h"

namespace gpurdm {

struct TableColumn {
  struct Place {
    Int cell;
    Real offset;
    Real k_low, slope, width, base;  // the cell's record

    friend GPURDM_INLINE Place pick(Mask mask, const Place& yes, const Place& no) {
      return {select(mask, yes.cell, no.cell),   select(mask, yes.offset, no.offset),
              select(mask, yes.k_low, no.k_low), select(mask, yes.slope, no.slope),
              select(mask, yes.width, no.width), select(mask, yes.base, no.base)};
    }
  };

  const Params& params;
  const Scalar* cells;
  const Scalar* gates;    // by passage: 2 x slope, width, 2 x the jump in K ahead and behind
  const Scalar* lowest;   // the first and last Scalar that belong to each cell
  const Scalar* highest;

  GPURDM_INLINE TableColumn(const Params& given, const Scalar* tables, int frame)
      : params(given),
        cells(tables + given.cells + frame),
        gates(tables + given.gates + 2 * frame),
        lowest(tables + given.lowest),
        highest(tables + given.highest) {}

  GPURDM_INLINE Place locate(Real z) const {
    Place at;
    at.cell = search(lowest, params.cell_count, z);
    refresh(at);
    at.offset = clamp(z - at.base, 0, at.width);
    return at;
  }

  GPURDM_INLINE void refresh(Place& at) const {
    const Record cell = gather_record(cells, at.cell);
    at.k_low = cell.field[0];
    at.slope = cell.field[1];
    at.width = cell.field[2];
    at.base = cell.field[3];
  }

  // Rounding must not carry a particle over a node, which may be a barrier.
  GPURDM_INLINE Real z(const Place& at) const {
    return clamp(at.base + at.offset, gather(lowest, at.cell), gather(highest, at.cell));
  }

  GPURDM_INLINE Real height(const Place& at) const { return at.base - params.floor + at.offset; }
  GPURDM_INLINE Real k(const Place& at) const { return max(fma(at.slope, at.offset, at.k_low), 0); }
  GPURDM_INLINE Real slope(const Place& at) const { return at.slope; }

  // Moves by dz with any number of reflections; true where that number is odd.
  GPURDM_INLINE Mask reflect(Place& at, Real dz) const {
    const Scalar period = 2 * params.depth;
    dz = fma(nearest(dz * (1 / period)), -period, dz);
    return shift<true>(at, clamp(dz, -period, period));
  }

  // Moves by dz and stops at a wall; true where that wall is the floor.
  GPURDM_INLINE Mask slide(Place& at, Real dz) const { return shift<false>(at, dz); }

 private:
  template <bool MIRROR>
  GPURDM_INLINE Mask shift(Place& at, Real dz) const {
    Mask touched = everywhere(false);
    at.offset = at.offset + dz;
    while (any((at.offset < 0) | (at.offset > at.width))) {
      const Mask down = at.offset < 0, up = at.offset > at.width;
      const Mask at_floor = down & (at.cell == 0);
      const Mask at_top = up & (at.cell == params.cell_count - 1);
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
