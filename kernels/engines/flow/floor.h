// Decides which particles the bed or the ground takes in a step.
#pragma once
#include "sink.h"
#include "walker.h"

namespace gpurdm {

// Returns the word of the Philox counter that tells one use of random numbers from another. Block 0 is for
// a step's mixing, 1 for its sink, and 2 for a tally.
GPURDM_INLINE u32 purpose(const Params& params, u32 block) { return SEGMENT_STEP | block << 4 | params.subsegment.number << 8; }

struct Floor {
  const Params& params;
  const Grid& grid;
  Sink sink;

  // Returns the fate of a particle that passes through a column's floor.
  GPURDM_INLINE Int fate(Int column) const { return select(grid.is_cut(column), Int(EXITED), DEPOSITED); }

  // Returns whether the sink takes a particle in the step of dt that starts at `time`.
  GPURDM_HEAVY Mask takes(const Position& at, Real time, Real dt, const Word* words) const {
    const Real now = time_weight(params.subsegment.flow, time);
    const Int base = grid.base(at.column);
    const Extent lowest = grid.extent(base, now);
    const Real height = max(grid.extent(base + at.layer, now).q(at.c) - lowest.low, 0);
    const Real of_k = clamp(time_weight(params.subsegment.mixing, time), 0, 1);
    return uniform(words[0]) < sink.chance(params.physics, at.column, grid.is_cut(at.column), of_k, uniform(words[1]), height, lowest.density(), dt);
  }
};

}  // namespace gpurdm
