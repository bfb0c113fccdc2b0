// Moves the heights in the launch's first field by equal steps.
#pragma once
#include "params.h"
#include "../../mixing/stepping.h"

namespace gpurdm {

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays, Counters&) {
  const Column column(params.mixing, static_cast<const Scalar*>(arrays.of[0]));
  const u32 done = launch.first_segment * params.segment_steps;
  const bool ends = launch.end_segment == launch.segments;
  const u32 steps = (ends ? params.steps : launch.end_segment * params.segment_steps) - done;
  const Real dt = params.dt;
  for_packs(launch, [&](const Pack& pack) {
    Motion motion = {column.locate(pack.read(launch.fields[0], params.mixing.floor)), 0};
    pack.unpark(motion);
    for_steps(pack.stream, params.first_step + done, steps,
              [&](const Real* variates) { Scheme::step(column, motion, dt, variates); });
    pack.park(motion);
    if (ends) pack.write<Scalar>(launch.fields[0], column.z(motion.place));
  });
}

}  // namespace gpurdm
