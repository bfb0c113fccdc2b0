// The lattice on which the fluxes lie: the model's own cells, or those halved. Halving is exact in
// floating point, so a particle loses nothing on its way there and back.
#pragma once
#include "grid.h"

namespace gpurdm {

// Doubles a fraction, and returns the half that it was in.
GPURDM_INLINE Int halve(Real& fraction) {
  const Mask upper = fraction >= 0.5f;
  fraction = fma(fraction, 2, select(upper, Real(-1), 0));
  return -minus_one_where(upper);
}

GPURDM_INLINE Position on_lattice(const Grid& grid, Position at) {
  if (grid.layout.halves_cells) {
    const Int along = halve(at.a), across = halve(at.b);
    at.column = grid.place(at.column, 1) + along + across * grid.layout.lattice.row;
  }
  if (grid.layout.halves_layers) at.layer = (at.layer << 1) + halve(at.c);
  return at;
}

GPURDM_INLINE Position on_grid(const Grid& grid, Position at) {
  if (grid.layout.halves_cells) {
    const Record parent = grid.about(at.column, PARENT);
    at = {to_int(parent.field[0]), at.layer, 0.5f * (at.a + parent.field[1]), 0.5f * (at.b + parent.field[2]), at.c};
  }
  if (grid.layout.halves_layers) {
    at.c = 0.5f * (at.c + to_real(at.layer & 1));
    at.layer = at.layer >> 1;
  }
  return at;
}

GPURDM_INLINE Int first_record(const Grid& grid, Int column, Int layer) {
  static_assert(CELL_PARTS == 4);
  return (column * (grid.layout.lattice.layers + 1) + layer) << 2;
}

// The records that hold the six faces of a cell of the lattice: its own, and those of the next cells.
struct Cell {
  enum Part { WEST, SOUTH, OWN_SHEAR, OWN, ABOVE, EAST, EAST_SHEAR, NORTH, NORTH_SHEAR, PARTS };
  Record of[PARTS];

  GPURDM_INLINE Cell(const Grid& grid, const Position& at) {
    const i64 east = i64(CELL_PARTS) * (grid.layout.lattice.layers + 1), north = east * grid.layout.lattice.row;
    const i64 offsets[PARTS] = {FLUX_A, FLUX_B, SHEAR, FLUX_C_MASS, int(CELL_PARTS) + FLUX_C_MASS,
                                east + FLUX_A, east + SHEAR, north + FLUX_B, north + SHEAR};
    gather_records(grid.flow + grid.layout.cells, first_record(grid, at.column, at.layer), offsets, of);
  }
};

}  // namespace gpurdm
