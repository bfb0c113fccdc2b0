// A particle's own part of a segment. Sums start from zero in each, and segments are short, so
// float32 does not lose small increments.
#pragma once
#include "particle.h"

namespace gpurdm {

// On the run's clock.
struct Span {
  Real length;
  Real age;     // at its start
  Real end;     // before the segment's stop
  Real beyond;  // from its end to the particle's own stop
};

// What a particle has gathered in the segment so far.
struct Leg {
  Span span;
  Real horizon, per_horizon;  // the age at the stop, in the unit of the steps
  Real done, exposure;
  Integrals summed;

  GPURDM_INLINE void begin(const Span& given, Scalar slowness) {
    span = given;
    horizon = max((span.age + span.length + span.beyond) * slowness, TINY);
    per_horizon = 1 / horizon;
    done = exposure = 0;
    summed = {0, 0, 0};
  }

  GPURDM_INLINE void end(Particle& particle) const {
    particle.integrals.add(summed, 1);
    particle.threshold = particle.threshold - exposure;
  }

  // A cloud is sharpest just after its birth, and the cells that it is counted in are sharp too. So
  // steps triple from a tiny first one, then go as the square root of the age, and last as that of
  // the time to go. The step depends on no height, which keeps a mixed tracer mixed.
  GPURDM_INLINE Real graded_step(Real coarseness, Scalar youngest, Real age, Real to_go) const {
    age = age * per_horizon;
    const Real scale = min(max(max(youngest * per_horizon, Scalar(1e-9)), 4 * age), 1);
    const Real least = coarseness * coarseness;
    const Real step = coarseness * sqrt(min(fma(least, scale, age) * scale, max(to_go * per_horizon, least)));
    return horizon * min(step, fma(least * least, scale, 2 * age));
  }
};

}  // namespace gpurdm
