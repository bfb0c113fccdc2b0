// The flow between two records. gpurdm/_engines/flow/plan/tables.py makes the tables.
//
// A column has a slot for each layer and one more. A value that changes is a pair, for the two records.
//   cells     two records a slot: the fluxes through its low faces in a and b; in c, and its mass
//   levels    q and K at the slot's low face; in air, a second record with its height
//   columns   five records: 1 / dx, 1 / dy, ln dx, ln dy; |q| at the far wall, the first layer and the
//             offset to the column that a ghost stands for; lon and lat at the corners;
//             and the brink of settling in flight
#pragma once
#include "params.h"
#include "../../mixing/column_own.h"

namespace gpurdm {

// In place of a mass. A ghost, at the seam of a grid that circles the earth, has its offset next.
constexpr Scalar NO_FLUID = -1, GHOST = -2;

GPURDM_INLINE Real at_time(const Record& record, int pair, Real share) {
  return fma(share, record.field[2 * pair + 1] - record.field[2 * pair], record.field[2 * pair]);
}

struct Grid {
  const Scalar *cells, *levels, *columns;
  int layers, row;

  struct Key {
    Int base, first;  // the column's first slot, and its first layer
    Real share;
  };

  GPURDM_INLINE Int base(Int column) const { return column * (layers + 1); }
  GPURDM_INLINE Record about(Int column, int part) const { return gather_record(columns, column * 5 + part); }
  GPURDM_INLINE Record level(Int slot) const { return gather_record(levels, slot << AIR); }
  GPURDM_INLINE Real q(Int slot, Real share) const { return at_time(level(slot), 0, share); }
  GPURDM_INLINE int most() const { return layers; }

  // Over the ground; or under the sea's surface, and negative.
  GPURDM_INLINE Real height(Int slot, Real share) const {
    return at_time(gather_record(levels, (slot << AIR) + AIR), 0, share);
  }

  GPURDM_INLINE Layer layer(const Key& key, Int n) const {
    const Int slot = key.base + n;
    const Record low = level(slot), high = level(slot + 1);
    Layer found = {at_time(low, 0, key.share), at_time(high, 0, key.share), max(at_time(low, 1, key.share), 0),
                   max(at_time(high, 1, key.share), 0), n <= key.first, n >= layers - 1};
    if constexpr (AIR) found.density = found.width() / (height(slot + 1, key.share) - height(slot, key.share));
    return found;
  }

  GPURDM_INLINE Walls walls(const Key& key) const { return {q(key.base, key.share), q(key.base + layers, key.share)}; }

  // Layers under a bed have no width.
  GPURDM_INLINE Int find(const Key& key, Real at) const {
    Int found = 0;
    GPURDM_ROLLED for (int count = layers; count > 1; count -= count / 2) {
      const Int middle = found + count / 2;
      found = select((middle <= key.first) | (q(key.base + middle, key.share) <= at), middle, found);
    }
    return found;
  }
};

using FlowColumn = OwnColumn<Grid>;

}  // namespace gpurdm
