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

// Returns a position of the model's grid in the lattice's cells.
GPURDM_INLINE Position on_lattice(const Grid& grid, Position at) {
  if (grid.layout.halves_cells) {
    const Int along = halve(at.a), across = halve(at.b);
    at.column = to_int(grid.place(at.column).lattice_column) + along + across * grid.layout.lattice.row;
  }
  if (grid.layout.halves_layers) at.layer = (at.layer << 1) + halve(at.c);
  return at;
}

// Returns a position of the lattice in the model's own cells.
GPURDM_INLINE Position on_grid(const Grid& grid, Position at) {
  if (grid.layout.halves_cells) {
    const ParentVec<Real> parent = grid.parent(at.column);
    at = {to_int(parent.column), at.layer, 0.5f * (at.a + parent.half_a), 0.5f * (at.b + parent.half_b), at.c};
  }
  if (grid.layout.halves_layers) {
    at.c = 0.5f * (at.c + to_real(at.layer & 1));
    at.layer = at.layer >> 1;
  }
  return at;
}

// Returns the index of a cell's first vec4 in the table of cells.
GPURDM_INLINE Int first_vec4(const Grid& grid, Int column, Int layer) {
  static_assert(VEC4S_IN<CellEntry> == 4);
  return (column * (grid.layout.lattice.layers + 1) + layer) << 2;
}

// The vec4s that hold the six faces of a cell of the lattice: its own, and those of the next cells.
struct Cell {
  enum Part { WEST, SOUTH, OWN_SHEAR, OWN, ABOVE, EAST, EAST_SHEAR, NORTH, NORTH_SHEAR, PARTS };

  GPURDM_INLINE Cell(const Grid& grid, const Position& at) {
    using Entry = CellEntry<Scalar>;
    const i64 side_a = offset_of(&Entry::side_a) / 4, side_b = offset_of(&Entry::side_b) / 4;
    const i64 shears = offset_of(&Entry::shear) / 4, contents = offset_of(&Entry::content) / 4;
    const i64 up = VEC4S_IN<CellEntry>, east = up * (grid.layout.lattice.layers + 1), north = east * grid.layout.lattice.row;
    const i64 offsets[PARTS] = {side_a, side_b, shears, contents, up + contents, east + side_a, east + shears, north + side_b, north + shears};
    gather_vec4s(grid.flow + grid.layout.cells, first_vec4(grid, at.column, at.layer), offsets, vec4s);
  }

  GPURDM_INLINE SideVec<Real> side(Part part) const { return named<SideVec>(vec4s[part]); }
  GPURDM_INLINE ShearVec<Real> shear(Part part) const { return named<ShearVec>(vec4s[part]); }
  GPURDM_INLINE MassVec<Real> content(Part part) const { return named<MassVec>(vec4s[part]); }

 private:
  Vec4 vec4s[PARTS];
};

}  // namespace gpurdm
