// Makes the tables of a flow, in passes. Each lane takes one column, and writes that column's part of a table.
#pragma once
#include "table_faces.h"
#include "table_fluxes.h"
#include "table_mixing.h"

namespace gpurdm {

enum InterfaceInput { FIRST_Q = 1, LAST_Q, FIRST_Z, LAST_Z };

// Makes the table of interfaces from q and the heights in both records.
GPURDM_COLD void make_interfaces(const Table& table) {
  GPURDM_ROLLED for (int slot = 0; slot <= table.params.layout.grid.layers; ++slot) {
    const auto input = [&](int n) GPURDM_FLAT { return table.input(table.launch.fields[n], slot); };
    const InTime<Real> q = from_ends(input(FIRST_Q), input(LAST_Q));
    table.write_vec4s(slot, InterfaceVec<Real>{q, AIR ? from_ends(input(FIRST_Z), input(LAST_Z)) : q});
  }
}

// Returns a column's entry in a table of what stays the same in time.
template <template <class> class Entry>
GPURDM_INLINE Entry<Real> static_entry(const Scalar* entries, Int column) {
  Entry<Real> entry;
  GPURDM_UNROLL for (int n = 0; n < VEC4S_IN<Entry>; ++n) {
    const Vec4 vec4 = gather_vec4(entries + VEC4_SCALARS * n, column * int(VEC4S_IN<Entry>));
    GPURDM_UNROLL for (int i = 0; i < VEC4_SCALARS; ++i) reinterpret_cast<Real*>(&entry)[VEC4_SCALARS * n + i] = vec4.field[i];
  }
  return entry;
}

// Makes the table of columns from its static part (array 1), the table of interfaces, and the columns that have
// fallen dry in either record (field 1).
GPURDM_COLD void make_columns(const Table& table) {
  const Grid grid = {table.params.layout, table.scalars(INTERFACE_TABLE)};
  ColumnEntry<Real> entry = static_entry<ColumnEntry>(table.scalars(1), table.column);
  entry.widths.lowest_open = select(table.input(table.launch.fields[1], 0) > 0, Real(NO_ENTRY), entry.widths.lowest_open);
  // Layers at fixed depths all stretch alike, so the top one stands for them.
  const Int top = grid.base(table.column) + grid.layers();
  const InTime<Real> low = grid.interface(top - 1).q, high = grid.interface(top).q;
  const Mask wet = high.start > low.start;
  entry.stretch.thickness = {select(wet, high.start - low.start, 1), select(wet, high.change - low.change, 0)};
  table.write_vec4s(0, entry);
}

// Makes the table of lattice columns from its static part (array 0) and the planes of the map (field 1).
GPURDM_COLD void make_lattice_columns(const Table& table) {
  LatticeEntry<Real> entry = static_entry<LatticeEntry>(table.scalars(0), table.column);
  const auto at_centre = [&](int plane, int along) GPURDM_FLAT {
    return 0.5f * (table.input(table.launch.fields[1], plane) + table.input(table.launch.fields[1], plane, along));
  };
  const int row = table.params.layout.lattice.row;
  const InTime<Real> u = from_ends(at_centre(CORRECTION_A, 1), at_centre(LATER_CORRECTION_A, 1));
  const InTime<Real> v = from_ends(at_centre(CORRECTION_B, row), at_centre(LATER_CORRECTION_B, row));
  entry.correction.u = at_time(u, 0.5f), entry.correction.v = at_time(v, 0.5f);
  // A correction that changes sign between the records moves a particle out and back again, by at most a quarter
  // of its speed times their interval. Half of that is counted.
  entry.parent.squared_swing = fma(u.change, u.change, v.change * v.change) * (Scalar(1) / 256);
  table.write_vec4s(0, entry);
}

// Makes the table of corners: the mean of the interfaces over the wet columns round each first
// corner.
GPURDM_COLD void make_corners(const Table& table) {
  const Grid grid = {table.params.layout, table.scalars(INTERFACE_TABLE)};
  Int bases[4];
  Real weights[4], wet = 0;
  GPURDM_UNROLL for (int n = 0; n < 4; ++n) {
    const Int column = table.column - (n % 2 + n / 2 * grid.layout.grid.row);
    bases[n] = grid.base(select(column < 0, Int(0), column));
    weights[n] = select(grid.interface(bases[n] + grid.layers()).q.start > grid.interface(bases[n]).q.start, Real(1), 0);
    wet = wet + weights[n];
  }
  InTime<Real> below = {0, 0};
  GPURDM_ROLLED for (int slot = 0; slot <= grid.layers(); ++slot) {
    Real q = 0, change = 0;
    table.prefetch(grid.flow, grid.layers() + 1, slot);
    GPURDM_UNROLL for (int n = 0; n < 4; ++n) {
      const InTime<Real> interface = grid.interface(bases[n] + slot).q;
      q = fma(weights[n], interface.start, q);
      change = fma(weights[n], interface.change, change);
    }
    const InTime<Real> mean = {q / max(wet, 1), change / max(wet, 1)};
    if (slot > 0) table.write_vec4s(slot - 1, CornerVec<Real>{below, mean});
    below = mean;
  }
  table.write_vec4s(grid.layers(), CornerVec<Real>{below, {0, 0}});
}

struct Nothing {};

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays, Counters& counters) {
  for_groups<Nothing>(launch, counters, [&](Bundle<Nothing>& bundle) GPURDM_FLAT {
    bundle.each([&](Nothing&, const Pack& pack) GPURDM_FLAT {
      const Table table = {launch, params, arrays, pack, pack.places() + int(launch.first)};
      if (params.pass == HEIGHTS) make_heights(table);
      if (params.pass == THICKNESSES) make_thicknesses(table);
      if (!AIR && params.pass == FACE_VELOCITIES) interpolate_to_faces(table, launch.fields[1], 0), interpolate_to_faces(table, launch.fields[2], 1);
      if (params.pass == FACES) make_faces(table);
      if (params.pass == INTERFACES) make_interfaces(table);
      if (params.pass == COLUMNS) make_columns(table);
      if (params.pass == LATTICE_COLUMNS) make_lattice_columns(table);
      if (params.pass == CORNERS) make_corners(table);
      if (params.pass == CELLS) make_cells(table);
      if (params.pass == PROFILES) make_profiles(table);
      if (params.pass == FITTED) fit_profiles(table);
      if (params.pass == SINKS) make_sinks(table);
    });
  });
}

}  // namespace gpurdm
