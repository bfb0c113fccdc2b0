// The column engine's kernel. Its particles solve
//
//   dC/dt + u(z) dC/dx = d/dz (K dC/dz + w_s C) + Ky d2C/dy2 + Kx d2C/dx2 - lambda C
//
// with the flux v_d C into the floor. Only z takes a random step, by a scheme in mixing/schemes.
// Along that path a particle sums x = the integral of u dt, and the variance of y = the integral of
// 2 Ky dt. Decay scales its weight by exp(-lambda t). A steady plume has no dC/dt or Kx, and x takes
// the place of time as the run's clock.
//
// A stop is a value of the clock at which particles are tallied. The way to a stop is cut into
// segments, and one launch takes particles over some of them. Time means and exposure are not tallied at
// stops, but along the way (path.h).
#pragma once
#include "tally.h"
#if GPURDM_LOCAL_STEPS
#include "local_steps.h"
#else
#include "steps.h"
#endif

namespace gpurdm {

// Returns a particle's age at the segment's stop.
GPURDM_INLINE Real age_at(const Stop& stop, const Particle& particle) {
  return (stop.time - particle.birth) + (stop.time_rest - particle.birth_rest);
}

// Starts a walker on a segment, and returns whether any lane has to move. Lanes not counted only pad the launch.
GPURDM_INLINE bool begin(const Run& run, const Column& column, const Segment& segment, Walker& walker, Mask counted,
                         [[maybe_unused]] Counters& counters) {
  if (segment.releases) static_cast<Particle&>(walker) = release(run, walker.number);
  const Real born = age_at(segment.stop, walker), own_stop = walker.plane * segment.stop.spread;
  const Real last_stop = fma(walker.plane, segment.stop.gap_spread, segment.stop.gap);
  const Real start = min(min(born, last_stop), segment.start), end = max(own_stop, segment.end);
  const Mask moving = counted & (start > end) & !(walker.landed | walker.stalled);
  if constexpr (PATH) score_release(run.params, segment, walker, born - start, start - end, counted & (start > end), counters);
  walker.begin(segment, {select(moving, start - end, 0), born - start, end, end - own_stop});
  if (any(moving)) column.enter(segment.interval, walker.motion.place, moving);
  return any(moving);
}

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays,
                       Counters& counters) {
  const Run run = {launch, params, static_cast<const Scalar*>(arrays.of[0])};
  const Column column(params.mixing, run.tables);
  for_groups<Walker>(launch, counters, [&](Group<Walker>& walkers) GPURDM_FLAT {
    walkers.start<Particle>([](Walker& walker, const Pack& pack) GPURDM_FLAT {
      static_cast<Particle&>(walker) = {};
      walker.number = pack.number();
    });
    GPURDM_ROLLED for (u32 number = launch.first_segment; number < launch.end_segment; ++number) {
      const Segment& segment = static_cast<const Segment*>(arrays.of[1])[number];
      bool moving = false;
      walkers.each([&](Walker& walker, const Pack& pack) GPURDM_FLAT {
        moving |= begin(run, column, segment, walker, pack.counted(), counters);
      });
      if (walkers.anyone(moving)) walk(run, column, segment, number, walkers, counters);
      walkers.each([&](Walker& walker, const Pack& pack) GPURDM_FLAT {
        if constexpr (WIND || MATERIAL) walker.end();
        if (segment.rows.row < 0) return;
        if constexpr (WIND) spread_sideways(run, number, walker);
        const Real age = age_at(segment.stop, walker) - walker.plane * segment.stop.spread;
        tally_particle(run, column, segment, walker, pack.counted() & (age >= 0), max(age, 0), counters);
      });
    }
    walkers.park<Particle>();
  });
}

}  // namespace gpurdm
