// Makes the tables of a flow, in passes. Each lane takes one column, and writes that column's part of
// a table to the launch's one field.
#pragma once
#include "table_fluxes.h"
#include "table_mixing.h"

namespace gpurdm {

enum InterfaceInput { FIRST_Q, LAST_Q, FIRST_Z, LAST_Z };

// Makes the table of interfaces from q and the heights in both records.
GPURDM_COLD void make_interfaces(const Table& table) {
  GPURDM_ROLLED for (int slot = 0; slot <= table.params.layout.grid.layers; ++slot) {
    table.write_field(slot, &InterfaceVec<Scalar>::q, from_ends(table.input(FIRST_Q, slot), table.input(LAST_Q, slot)));
    table.write_field(slot, &InterfaceVec<Scalar>::z, from_ends(table.input(FIRST_Z, slot), table.input(LAST_Z, slot)));
  }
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
  GPURDM_ROLLED for (int slot = 0; slot <= grid.layers(); ++slot) {
    Real q = 0, change = 0;
    GPURDM_UNROLL for (int n = 0; n < 4; ++n) {
      const InTime<Real> interface = grid.interface(bases[n] + slot).q;
      q = fma(weights[n], interface.start, q);
      change = fma(weights[n], interface.change, change);
    }
    const InTime<Real> mean = {q / max(wet, 1), change / max(wet, 1)};
    table.write_field(slot, &CornerVec<Scalar>::low, mean);
    if (slot > 0) table.write_field(slot - 1, &CornerVec<Scalar>::high, mean);
  }
  table.write_field(grid.layers(), &CornerVec<Scalar>::high, from_ends(0, 0));
}

struct Nothing {};

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays, Counters& counters) {
  for_groups<Nothing>(launch, counters, [&](Bundle<Nothing>& bundle) GPURDM_FLAT {
    bundle.each([&](Nothing&, const Pack& pack) GPURDM_FLAT {
      const Table table = {launch, params, arrays, pack, pack.places() + int(launch.first)};
      if (params.stage == INTERFACES) make_interfaces(table);
      if (params.stage == CORNERS) make_corners(table);
      if (params.stage == CELLS) make_cells(table);
      if (params.stage == PROFILES) make_profiles(table);
      if (params.stage == FITTED) fit_profiles(table);
      if (params.stage == SINKS) make_sinks(table);
    });
  });
}

}  // namespace gpurdm
