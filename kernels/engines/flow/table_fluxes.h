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
GPURDM_INLINE Real limited_change(const Real* velocity, const Real* width) {
  const auto open = [&](int n) GPURDM_FLAT { return velocity[n] < CLOSED / 2; };
  const auto slope = [&](int n) GPURDM_FLAT { return 2 * (velocity[n + 1] - velocity[n]) / max(width[n] + width[n + 1], TINY); };
  const Real central = (velocity[3] - velocity[1]) * width[2] / max(fma(0.5f, width[1] + width[3], width[2]), TINY);
  const Real inner = minmod(central, 2 * minmod(velocity[2] - velocity[1], velocity[3] - velocity[2]));
  if (!any(open(2) & !(open(1) & open(3)))) return select(open(2), inner, 0);
  const Real before = select(open(0) & open(1), minmod(slope(0), slope(1)), 0), after = select(open(3) & open(4), minmod(slope(2), slope(3)), 0);
  return select(open(2), select(open(1) & open(3), inner, (before + after) * width[2]), 0);
}

enum FluxInput { FIRST_FACES = 1, LAST_FACES, MAP_PLANES };

struct Side {
  Real flux, lateral, vertical, beyond;  // of a cell's low face; and the flux through its high one
};

// Goes up through a column's faces on the axis a (0) or b (1), in one of the two records.
class Sides {
 public:
  GPURDM_INLINE Sides(const Table& given, const Field& record, int time, int axis)
      : table(given), faces(record), layers(given.params.layout.lattice.layers), along(axis ? given.params.layout.lattice.row : 1),
        across(axis ? 1 : given.params.layout.lattice.row), velocities((VELOCITY_A + axis) * (layers + 1)), sizes((axis ? SIZE_B : SIZE_A) * (layers + 1)) {
    const Field& map = table.launch.fields[MAP_PLANES];
    GPURDM_UNROLL for (int n = 0; n < 2; ++n) corrections[n] = table.input(map, CORRECTION_A + 2 * axis + time, n * along);
    GPURDM_UNROLL for (int n = 0; n < 5; ++n) {
      widths[n] = table.input(map, DY - axis, (n - 2) * across) + table.input(map, DY - axis, (n - 2) * across - along);
      stacked[n] = CLOSED, heights[n] = 0;
    }
    rise(0), rise(1);
  }

  // Returns the fluxes of the next layer, whose number this is.
  GPURDM_INLINE Side next(int layer) {
    rise(layer + 2);
    Real row[5];
    GPURDM_UNROLL for (int n = 0; n < 5; ++n) row[n] = n == 2 ? stacked[2] : table.input(faces, velocities + layer, (n - 2) * across);
    const auto flux = [&](Real velocity, Real correction, Real size) GPURDM_FLAT { return select(velocity < CLOSED / 2, (velocity + correction) * size, 0); };
    return {flux(stacked[2], corrections[0], heights[2]), limited_change(row, widths) * heights[2], limited_change(stacked, heights) * heights[2],
            flux(table.input(faces, velocities + layer, along), corrections[1], table.input(faces, sizes + layer, along))};
  }

 private:
  const Table& table;
  const Field& faces;
  int layers, along, across, velocities, sizes;
  Real corrections[2], widths[5];
  Real stacked[5], heights[5];  // the velocities and sizes of five faces, with the present one in the middle

  GPURDM_INLINE void rise(int layer) {
    GPURDM_UNROLL for (int n = 0; n < 4; ++n) stacked[n] = stacked[n + 1], heights[n] = heights[n + 1];
    stacked[4] = layer < layers ? table.input(faces, velocities + layer) : Real(CLOSED);
    heights[4] = layer < layers ? table.input(faces, sizes + layer) : Real(0);
  }
};

GPURDM_COLD void make_cells(const Table& table) {
  const Params& params = table.params;
  const Field &first = table.launch.fields[FIRST_FACES], &last = table.launch.fields[LAST_FACES], &map = table.launch.fields[MAP_PLANES];
  const int layers = params.layout.lattice.layers, slots = layers + 1;
  const Real area = table.input(map, AREA), ghost = table.input(map, GHOST_OFFSET), scale = table.input(map, MASS_SCALE);
  Real rising[2] = {table.input(map, UPWELLING), table.input(map, LATER_UPWELLING)};
  Sides faces[4] = {{table, first, 0, 0}, {table, last, 1, 0}, {table, first, 0, 1}, {table, last, 1, 1}};
  GPURDM_ROLLED for (int slot = 0; slot < slots; ++slot) {
    const bool top = slot == layers;
    const Real mass = table.input(first, THICKNESS * slots + slot) * area, growth = table.input(last, THICKNESS * slots + slot) * area * scale - mass;
    Real upward[2];
    Side sides[4] = {};
    const Side *const a = sides, *const b = sides + 2;
    if (!top) GPURDM_ROLLED_ON_CPU for (int n = 0; n < 4; ++n) sides[n] = faces[n].next(slot);
    GPURDM_UNROLL for (int time = 0; time < 2; ++time) {
      // At a closed top the sum has come to a river's inflow, but for rounding.
      if (top && !params.open_top) rising[time] = -table.input(map, INFLOW + time);
      const Real density = params.has_density ? table.input(time ? last : first, DENSITY * slots + slot) : Real(1);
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
