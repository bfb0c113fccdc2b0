// Makes the table of cells from the faces of both records and the planes of the map. The side
// fluxes are the file's, plus the correction that makes each column conserve mass. The vertical fluxes
// follow from continuity, from the floor up: W(k + 1) = W(k) - d(mass)/dt - (the outflow through the
// sides).
#pragma once
#include "table.h"

namespace gpurdm {

// Returns the smaller of two numbers of one sign, or else 0.
GPURDM_INLINE Real minmod(Real a, Real b) { return max(min(a, b), 0) + min(max(a, b), 0); }

// Returns the change of the velocity across the middle one of five faces in a row. Between two open faces
// it is van Leer's (1977) monotonised central slope, which is exact for an even shear and makes no new
// extreme. Beside a closed face it is the gentler of the next two slopes.
GPURDM_COLD Real limited_change(const Real* velocity, const Real* width) {
  const auto open = [&](int n) GPURDM_FLAT { return velocity[n] < CLOSED / 2; };
  const auto slope = [&](int n) GPURDM_FLAT { return 2 * (velocity[n + 1] - velocity[n]) / max(width[n] + width[n + 1], TINY); };
  const Real central = (velocity[3] - velocity[1]) * width[2] / max(fma(0.5f, width[1] + width[3], width[2]), TINY);
  const Real inner = minmod(central, 2 * minmod(velocity[2] - velocity[1], velocity[3] - velocity[2]));
  const Real before = select(open(0) & open(1), minmod(slope(0), slope(1)), 0), after = select(open(3) & open(4), minmod(slope(2), slope(3)), 0);
  return select(open(2), select(open(1) & open(3), inner, (before + after) * width[2]), 0);
}

enum FluxInput { FIRST_FACES, LAST_FACES, MAP_PLANES };

struct Side {
  Real flux, lateral, vertical, beyond;  // of a cell's low face; and the flux through its high one
};

// Returns the fluxes through a cell's faces on the axis a (0) or b (1), in one of the two records.
GPURDM_COLD Side side_of(const Table& table, int time, int axis, int layer) {
  const Shape& shape = table.params.layout.lattice;
  const int slots = shape.layers + 1, along = axis ? shape.row : 1, across = axis ? 1 : shape.row;
  const int velocities = (VELOCITY_A + axis) * slots + layer, sizes = (axis ? SIZE_B : SIZE_A) * slots + layer;
  const auto flux = [&](int shift) GPURDM_FLAT {
    const Real velocity = table.input(time, velocities, shift), correction = table.input(MAP_PLANES, CORRECTION_A + 2 * axis + time, shift);
    return select(velocity < CLOSED / 2, (velocity + correction) * table.input(time, sizes, shift), 0);
  };
  Real velocity[5], width[5];
  const Real size = table.input(time, sizes);
  GPURDM_UNROLL for (int n = 0; n < 5; ++n) {
    const int shift = (n - 2) * across;
    velocity[n] = table.input(time, velocities, shift);
    width[n] = table.input(MAP_PLANES, DY - axis, shift) + table.input(MAP_PLANES, DY - axis, shift - along);
  }
  const Real lateral = limited_change(velocity, width) * size;
  GPURDM_UNROLL for (int n = 0; n < 5; ++n) {
    const bool exists = layer + n >= 2 && layer + n - 2 < shape.layers;
    velocity[n] = exists ? table.input(time, velocities + n - 2) : Real(CLOSED);
    width[n] = exists ? table.input(time, sizes + n - 2) : Real(0);
  }
  return {flux(0), lateral, limited_change(velocity, width) * size, flux(along)};
}

GPURDM_COLD void make_cells(const Table& table) {
  const Params& params = table.params;
  const int layers = params.layout.lattice.layers, slots = layers + 1;
  const Real area = table.input(MAP_PLANES, AREA), ghost = table.input(MAP_PLANES, GHOST_OFFSET), scale = table.input(MAP_PLANES, MASS_SCALE);
  Real rising[2] = {table.input(MAP_PLANES, UPWELLING), table.input(MAP_PLANES, UPWELLING + 1)};
  GPURDM_ROLLED for (int slot = 0; slot < slots; ++slot) {
    const bool top = slot == layers;
    const Real mass = table.input(FIRST_FACES, MASS * slots + slot), growth = table.input(LAST_FACES, MASS * slots + slot) * scale - mass;
    Real upward[2];
    Side a[2], b[2];
    GPURDM_UNROLL for (int time = 0; time < 2; ++time) {
      a[time] = top ? Side{0, 0, 0, 0} : side_of(table, time, 0, slot);
      b[time] = top ? Side{0, 0, 0, 0} : side_of(table, time, 1, slot);
      // At a closed top the sum has come to a river's inflow, but for rounding.
      if (top && !params.open_top) rising[time] = -table.input(MAP_PLANES, INFLOW + time);
      const Real density = params.has_density ? table.input(time, DENSITY * slots + slot) : Real(1);
      upward[time] = select(area > 0, rising[time] - params.advected_settling * area * density, 0);
      rising[time] = rising[time] - fma(growth, params.rate, (a[time].beyond - a[time].flux) + (b[time].beyond - b[time].flux));
    }
    CellEntry<Real> cell;
    cell.side_a = {from_ends(a[0].flux, a[1].flux), from_ends(a[0].lateral, a[1].lateral)};
    cell.side_b = {from_ends(b[0].flux, b[1].flux), from_ends(b[0].lateral, b[1].lateral)};
    cell.shear = {from_ends(a[0].vertical, a[1].vertical), from_ends(b[0].vertical, b[1].vertical)};
    cell.content.upward = from_ends(upward[0], upward[1]);
    cell.content.mass = {select(ghost == 0, select(mass > 0, mass, NO_FLUID), GHOST), select(ghost == 0, growth, ghost)};
    table.write_vec4s(slot * VEC4S_IN<CellEntry>, cell);
  }
}

}  // namespace gpurdm
