// Takes a particle over the segments of one launch and tallies it at each stop.
#pragma once
#include "steps.h"
#include "tally.h"

namespace gpurdm {

// Lanes outside `counted` only pad the launch; they still take part in its reductions.
GPURDM_INLINE void walk(const Run& run, const Segment* segments, Particle& particle, Mask counted,
                        Counters& counters) {
  const Launch& launch = run.stream.launch;
  Column column(run.params.mixing, run.tables);
  GPURDM_ROLLED for (u32 number = launch.first_segment; number < launch.end_segment; ++number) {
    const Segment segment = segments[number];
    if (segment.releases) particle = release(run);
    const Real born = (segment.stop.time - particle.birth) + (segment.stop.time_rest - particle.birth_rest);
    const Real own_stop = particle.plane * segment.stop.spread;
    const Real last_stop = fma(particle.plane, segment.stop.gap_spread, segment.stop.gap);
    const Real start = min(min(born, last_stop), segment.start), end = max(own_stop, segment.end);
    const Mask moving = counted & (start > end) & !(particle.landed | particle.stalled);

    if (any(moving)) {
      const Span span = {select(moving, start - end, 0), born - start, end, end - own_stop};
      column.enter(segment.interval, particle.motion.place, moving);
      if constexpr (LOCAL_STEPS) {
        step_locally(run, column, segment, number, particle, span);
      } else {
        step_to_stop(run, column, segment, number, particle, span);
      }
    }
    if (segment.rows.row >= 0) {
      if constexpr (WIND) spread_sideways(run, number, particle);
      const Mask released = counted & (born >= own_stop);
      record(run, column, segment, particle, released, max(born - own_stop, 0), counters);
    }
  }
}

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays,
                       Counters& counters) {
  const auto* tables = static_cast<const Scalar*>(arrays.of[0]);
  const auto* segments = static_cast<const Segment*>(arrays.of[1]);
  for_packs(launch, [&](const Pack& pack) {
    Particle particle = {};
    pack.unpark(particle);
    walk({params, tables, pack.stream}, segments, particle, pack.counted, counters);
    pack.park(particle);
  });
}

}  // namespace gpurdm
