// Takes a particle over the segments of one launch and tallies it at each stop.
#pragma once
#include "segments.h"
#include "tally.h"

namespace gpurdm {

// Lanes outside `counted` only pad the launch; they still take part in its reductions.
template <class Tallies>
GPURDM_INLINE void walk(const Stream& stream, const Scalar* tables, const Segment* segments,
                        Particle& particle, Mask counted, Tallies& tallies) {
  const Params& params = stream.params;
  Column column(params, tables);
  GPURDM_ROLLED for (u32 number = params.first_segment; number < params.end_segment; ++number) {
    const Segment segment = segments[number];
    if (segment.releases) particle = release(stream, tables);
    const Real born = (segment.stop - particle.birth) + (segment.stop_rest - particle.birth_rest);
    const Real own_stop = particle.plane * segment.spread;
    const Real last_stop = fma(particle.plane, segment.gap_spread, segment.gap);
    const Real start = min(min(born, last_stop), segment.start), end = max(own_stop, segment.end);
    const Mask moving = counted & (start > end) & !(particle.landed | particle.stalled);

    if (any(moving)) {
      const Span span = {select(moving, start - end, 0), born - start, end, end - own_stop};
      column.enter(segment, particle.motion.place, moving);
      if constexpr (PACED) {
        pace(stream, tables, column, segment, number, particle, span);
      } else {
        march(stream, tables, column, segment, number, particle, span);
      }
    }
    if (segment.row >= 0) {
      if constexpr (WIND) spread_sideways(stream, number, particle);
      const Mask released = counted & (born >= own_stop);
      record(column, tables, segment, particle, released, max(born - own_stop, 0), tallies);
    }
  }
}

}  // namespace gpurdm
