// Makes the tables of a flow, in stages. Each lane takes one column, and writes that column's part of
// a table to the launch's one field.
#pragma once
#include "table_fluxes.h"
#include "table_mixing.h"

namespace gpurdm {

// From q and the heights of both records.
GPURDM_COLD void make_levels(const Table& table) {
  GPURDM_ROLLED for (int slot = 0; slot <= table.params.layout.grid.layers; ++slot) {
    GPURDM_ROLLED for (int pair = 0; pair < 2; ++pair) {
      table.write_pair(slot, pair, table.input(2 * pair, slot), table.input(2 * pair + 1, slot));
    }
  }
}

// From the levels: their mean over the wet columns round each column's first corner.
GPURDM_COLD void make_corners(const Table& table) {
  const Grid grid = {table.params.layout, table.scalars(0)};
  Int bases[4];
  Real weights[4], wet = 0;
  GPURDM_UNROLL for (int n = 0; n < 4; ++n) {
    const Int column = table.column - (n % 2 + n / 2 * grid.layout.grid.row);
    bases[n] = grid.base(select(column < 0, Int(0), column));
    weights[n] = select(grid.level(bases[n] + grid.layers()).field[0] > grid.level(bases[n]).field[0], Real(1), 0);
    wet = wet + weights[n];
  }
  GPURDM_ROLLED for (int slot = 0; slot <= grid.layers(); ++slot) {
    Real q = 0, change = 0;
    GPURDM_UNROLL for (int n = 0; n < 4; ++n) {
      const Record level = grid.level(bases[n] + slot);
      q = fma(weights[n], level.field[0], q);
      change = fma(weights[n], level.field[1], change);
    }
    for (int pair = 0; pair < 1 + (slot > 0); ++pair) {
      table.write(slot - pair, 2 * pair, q / max(wet, 1));
      table.write(slot - pair, 2 * pair + 1, change / max(wet, 1));
    }
  }
  table.write_pair(grid.layers(), 1, 0, 0);
}

struct Nothing {};

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays, Counters& counters) {
  for_groups<Nothing>(launch, counters, [&](Bundle<Nothing>& bundle) GPURDM_FLAT {
    bundle.each([&](Nothing&, const Pack& pack) GPURDM_FLAT {
      const Table table = {launch, params, arrays, pack, pack.places() + int(launch.first)};
      if (params.stage == LEVELS) make_levels(table);
      if (params.stage == CORNERS) make_corners(table);
      if (params.stage == CELLS) make_cells(table);
      if (params.stage == PROFILES) make_profiles(table);
      if (params.stage == FITTED) fit_profiles(table);
      if (params.stage == SINKS) make_sinks(table);
    });
  });
}

}  // namespace gpurdm
