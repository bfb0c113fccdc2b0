// Takes a particle over the legs of one launch and tallies it at each output.
#pragma once
#include "legs.h"
#include "tally.h"

namespace gpurdm {

// Lanes outside `counted` only pad the launch; they still take part in its reductions.
template <class Tallies>
GPURDM_INLINE void walk(const Stream& stream, const Scalar* tables, const Leg* legs,
                        Particle& particle, Mask counted, Tallies& tallies) {
  const Params& params = stream.params;
  GPURDM_ROLLED for (u32 number = params.first_leg; number < params.end_leg; ++number) {
    const Leg leg = legs[number];
    const Column column(params, tables, leg.frame);
    const Real start = fma(particle.plane, leg.start_spread, leg.start);
    const Real end = fma(particle.plane, leg.end_spread, leg.end);
    const Real length = fma(particle.plane, leg.length_spread, leg.length);
    Real span = select(particle.birth <= start, length, clamp(end - particle.birth, 0, length));
    span = select(counted & !(particle.landed | particle.stalled), span, 0);

    Real charge = 0;
    if (any(span > 0)) {
      const auto charge_here = [&] {
        return select(span > 0, sink_charge(column, tables, leg, particle.motion.place), 0);
      };
      column.refresh(particle.motion.place);
      if constexpr (MATERIAL) {
        const Mask pays = (particle.birth >= start) | everywhere(leg.pays);
        particle.stamina = particle.stamina - select(pays, charge_here(), 0);
      }
      if constexpr (PACED) {
        pace(stream, tables, column, leg, number, particle, span);
      } else {
        march(stream, tables, column, leg, particle, span);
      }
      if constexpr (MATERIAL) charge = charge_here();
    }
    if (leg.output >= 0 || leg.ground >= 0) {
      if constexpr (WIND) spread_sideways(stream, number, particle);
      const Mask released = counted & (particle.birth <= end);
      record(column, tables, leg, particle, released, charge > max(particle.stamina, 0), tallies);
    }
    if (leg.refunds) particle.stamina = particle.stamina + charge;
  }
}

}  // namespace gpurdm
