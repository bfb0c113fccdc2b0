// Turns one record's raw fields into the faces of the lattice: the thickness of each cell, and the size of its
// two low faces with the velocities through them. The host balances the sums over each column.
#pragma once
#include "table.h"

namespace gpurdm {

// Makes q at the interfaces, from its static shape (field 1) and the record's stretch (field 2).
GPURDM_COLD void make_heights(const Table& table) {
  const Real stretch = table.input(table.launch.fields[2], 0);
  GPURDM_ROLLED for (int slot = 0; slot <= table.params.layout.grid.layers; ++slot) {
    table.write_float(slot, table.input(table.launch.fields[1], slot) * stretch);
  }
}

// Returns the model's column that holds a column of the lattice. Array 0 is the table of lattice columns.
GPURDM_INLINE ParentVec<Real> parent_of(const Table& table) {
  return gather_member<LatticeEntry, ParentVec>(table.scalars(0), &LatticeEntry<Scalar>::parent, table.column);
}

// Reads a level of a field of the model's grid, at each lane's own column. Such a field is one long row.
GPURDM_COLD Real on_model_grid(const Table& table, const Field& field, int level, Int column) {
  return gather(field, 0, column + level * int(table.params.grid_columns));
}

// Writes each cell's thickness in q (field 1), and if it is needed the air's density, from z too (field 2).
GPURDM_COLD void make_thicknesses(const Table& table) {
  const Layout& layout = table.params.layout;
  const int layers = layout.lattice.layers, slots = layers + 1, halved = int(layout.halves_layers);
  const Int parent = to_int(parent_of(table).column);
  const auto at = [&](const Field& field, int level) GPURDM_FLAT {
    if (layout.halves_cells) return on_model_grid(table, field, level, parent);
    const i64 start = i64(level) * table.params.grid_columns + i64(table.launch.first);
    return table.input({field.address, sizeof(float), 0, sizeof(float)}, 0, start);
  };
  const Field &q = table.launch.fields[1], &z = table.launch.fields[2];
  GPURDM_ROLLED for (int slot = 0; slot < slots; ++slot) {
    const Real whole = slot < layers ? at(q, (slot >> halved) + 1) - at(q, slot >> halved) : Real(0);
    table.write_float(THICKNESS * slots + slot, halved ? 0.5f * whole : whole);
    if (AIR && table.params.has_density) {
      const int low = slot > 0 ? slot - 1 : 0, high = slot < layers ? slot + 1 : layers;
      table.write_float(DENSITY * slots + slot, (at(q, high) - at(q, low)) / (at(z, high) - at(z, low)));
    }
  }
}

// Interpolates towards a neighbour, unless either is on land or under the bed.
GPURDM_INLINE Real towards(Real own, Real other, Real weight) { return select(max(own, other) < CLOSED / 2, between(own, other, weight), own); }

// Interpolates an A grid's velocities along one axis, which lie at the cells' centres, to the low
// faces of the lattice. Array 1 has a LayerVec for each layer.
GPURDM_COLD void interpolate_to_faces(const Table& table, const Field& centres, int axis) {
  const Layout& layout = table.params.layout;
  const ParentVec<Real> parent = parent_of(table);
  const int along = axis ? layout.grid.row : 1, across = axis ? 1 : layout.grid.row, last = int(table.params.grid_columns) - 1;
  const auto within = [&](Int column) GPURDM_FLAT { return select(column < 0, Int(0), select(column > last, Int(last), column)); };
  // The face in the middle of a halved cell has that cell on both sides. Each half leans towards its own neighbour.
  const Int own = to_int(parent.column), half = to_int(axis ? parent.half_b : parent.half_a), side = to_int(axis ? parent.half_a : parent.half_b);
  const Int before = within(layout.halves_cells ? own + (half - 1) * along : own - along), beside = (side + side - 1) * across;
  const auto* layers = reinterpret_cast<const LayerVec<Scalar>*>(table.scalars(1));
  GPURDM_ROLLED for (int n = 0; n < layout.lattice.layers; ++n) {
    const auto in_layer = [&](Int column) GPURDM_FLAT {
      return towards(on_model_grid(table, centres, int(layers[n].own), column), on_model_grid(table, centres, int(layers[n].other), column), layers[n].weight);
    };
    const auto in_half = [&](Int column) GPURDM_FLAT {
      return layout.halves_cells ? towards(in_layer(column), in_layer(within(column + beside)), 0.25f) : in_layer(column);
    };
    table.write_float((VELOCITY_A + axis) * (layout.lattice.layers + 1) + n, 0.5f * (in_half(before) + in_half(own)));
  }
}

// A sum that keeps what rounding takes from it (Knuth's two-sum). Any imbalance that the host does not see ends up
// in the top layer, which may be thousands of times thinner than the column.
struct ExactSum {
  Real sum = 0, rest = 0;

  GPURDM_INLINE void add(Real value) {
    const Real total = sum + value, part = total - sum;
    rest = rest + ((sum - (total - part)) + (value - part));
    sum = total;
  }
};

// Writes the size of each face, turns its velocity to the run's direction or closes it, and writes each column's
// sums to field 2. Field 1 has the planes of the map.
GPURDM_COLD void make_faces(const Table& table) {
  const Params& params = table.params;
  const Field &faces = table.launch.fields[0], &map = table.launch.fields[1];
  const int layers = params.layout.lattice.layers, slots = layers + 1;
  const auto report = [&](int row, Real value) GPURDM_FLAT { table.pack.write_row(table.launch.fields[2], row, value); };
  const Real area = table.input(map, AREA);
  Mask bad = everywhere(false);
  GPURDM_ROLLED for (int axis = 0; axis < 2; ++axis) {
    const Real width = table.input(map, WIDTH_A + axis);
    ExactSum flux, mass;
    Real sizes = 0;
    GPURDM_ROLLED for (int slot = 0; slot < slots; ++slot) {
      const int row = THICKNESS * slots + slot, velocities = (VELOCITY_A + axis) * slots + slot;
      const Real own = table.input(faces, row), other = table.input(faces, row, axis ? -params.layout.lattice.row : -1);
      const Real height = params.layout.z_levels ? min(own, other) : own + other;
      const Real size = table.write_float((axis ? SIZE_B : SIZE_A) * slots + slot, select((width > 0) & everywhere(slot < layers), height * width, 0));
      const Real given = table.input(faces, velocities);
      const Mask open = size > 0;
      bad = bad | (open & !(abs(given) < params.fastest));
      flux.add(select(open, table.write_float(velocities, select(open, given * params.direction, CLOSED)) * size, 0));
      mass.add(own * area);
      sizes = sizes + size;
    }
    report(TOTAL_SIZE_A + axis, sizes);
    report(FLUX_A + 2 * axis, flux.sum), report(FLUX_A_REST + 2 * axis, flux.rest);
    report(MASS, mass.sum), report(MASS_REST, mass.rest);
  }
  report(BAD_VELOCITIES, select(bad, Real(1), 0));
}

}  // namespace gpurdm
