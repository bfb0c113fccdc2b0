// Columns that the caller gives: K at rising levels, of which the first few may lie under the bed.
// Layer n lies below level n, and K keeps its end values beyond the levels.
#pragma once
#include "params.h"
#include "../../mixing/column_own.h"

namespace gpurdm {

struct GivenLayers {
  struct Key {
    Int particle, first;  // its place in the launch, and its first level over the bed
    Walls walls;
  };

  const Field* fields;
  int levels;

  GPURDM_INLINE Key key(const Pack& pack) const {
    const Walls given = {pack.read(fields[BOTTOMS]), min(pack.read(fields[TOPS]), Scalar(1e15))};
    return {pack.places(), to_int(min(pack.read(fields[FIRST_LEVELS]), Scalar(levels - 1))), given};
  }

  GPURDM_INLINE Walls walls(const Key& key) const { return key.walls; }
  GPURDM_INLINE int most() const { return levels + 1; }

  GPURDM_INLINE Int find(const Key& key, Real z) const {
    Int found = 0;
    GPURDM_ROLLED for (int count = levels + 1; count > 1; count -= count / 2) {
      const Int middle = found + count / 2;
      const Real level = gather(fields[LEVELS], key.particle, middle - 1);
      found = select((middle <= key.first) | ((level <= z) & (level < key.walls.top)), middle, found);
    }
    return found;
  }

  GPURDM_INLINE Layer layer(const Key& key, Int n) const {
    const Mask under = n <= key.first, over = n >= levels;
    const Int lower = select(under, key.first, n - 1), upper = select(over, lower, n);
    const Layer whole = {gather(fields[LEVELS], key.particle, lower), gather(fields[LEVELS], key.particle, upper),
                         gather(fields[DIFFUSIVITIES], key.particle, lower),
                         gather(fields[DIFFUSIVITIES], key.particle, upper), under, over};
    const Mask lowest = under | (whole.low <= key.walls.bottom), highest = over | (whole.high >= key.walls.top);
    const Real low = select(lowest, key.walls.bottom, whole.low), high = select(highest, key.walls.top, whole.high);
    if (!any(lowest | highest)) return {low, high, whole.k_low, whole.k_high, lowest, highest};
    return {low, high, select(lowest, whole.k(low), whole.k_low), select(highest, whole.k(high), whole.k_high),
            lowest, highest};
  }
};

using GivenColumn = OwnColumn<GivenLayers>;

}  // namespace gpurdm
