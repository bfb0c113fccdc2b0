// The kernel of `advance`. It moves the caller's heights by equal steps of a random walk for
//
//   dC/dt = d/dz (K dC/dz + w_s C)
//
// between reflecting walls. The scheme's header in mixing/schemes gives the step and its source.
// K is shared, or each particle has its own column (GIVEN), which may be fitted to the step as it is
// read (FITS). Only the geodesic step settles in flight; the others settle by -w_s dt before each
// step. A height of NaN stays as it is.
#pragma once
#include "fitted_layers.h"
#include "params.h"
#include "../../mixing/stepping.h"

namespace gpurdm {

struct Walker {
  Number number;
  Motion motion;
  Real dt;  // 0 for a lane that stays
};

GPURDM_INLINE void run(const Launch& launch, const Params& params, [[maybe_unused]] const Arrays& arrays,
                       Counters& counters) {
#if GPURDM_FITS
  const Column column = {params.mixing, {{launch.fields, params.levels}, params.call.dt}};
#elif GPURDM_GIVEN
  const Column column = {params.mixing, {launch.fields, params.levels}};
#else
  const Column column(params.mixing, static_cast<const Scalar*>(arrays.of[0]));
#endif
  const Call& call = params.call;
  const u32 done = launch.first_segment * params.segment_steps;
  const bool ends = launch.end_segment == launch.segments;
  const u32 steps = (ends ? call.steps : launch.end_segment * params.segment_steps) - done;

  const auto start = [&](Walker& walker, const Pack& pack) GPURDM_FLAT {
    const Real z = pack.read(launch.fields[Z_FIELD]);
    walker.number = call.has_ids ? pack.number(launch.fields[IDS_FIELD]) : pack.number();
    walker.dt = select(pack.counted() & (z == z), Real(call.dt), 0);
#if GPURDM_GIVEN
    Place& at = walker.motion.place;
    walker.motion = {{column.layers.key(pack), 0, z, pack.read(launch.fields[SETTLING_FIELD]), 0, 0}, 0};
    // Geodesic steps have one kernel for the particles that settle, and another for the rest.
    if constexpr (COMPACTION) walker.dt = select((at.settling == 0) ^ everywhere(IN_FLIGHT), walker.dt, 0);
    column.move_to(at, z);
    if constexpr (IN_FLIGHT) at.cutoff = column.layers.cutoff(pack, at.key, select(walker.dt > 0, at.settling, 0), call.dt);
#else
    walker.motion = {column.locate(z), 0};
#endif
  };
  const auto prepare = [&](Walker& walker, [[maybe_unused]] u32 step) GPURDM_FLAT {
#if GPURDM_CHANGING
    walker.motion.place.time_weight = clamp(fma(Real(Scalar(step - call.first_step)), call.pace, call.time_weight), 0, 1);
    column.refresh(walker.motion.place);
#elif GPURDM_GIVEN && !GPURDM_COMPACTION
    Place& at = walker.motion.place;
    column.move_to(at, fma(-walker.dt, at.settling, at.z));
#endif
    return GPURDM_COMPACTION ? walker.dt : Real(call.dt);
  };
  for_groups<Walker>(launch, counters, [&](Group<Walker>& walkers) GPURDM_FLAT {
    walkers.start<Walker>(start);
    take_counted_steps(walkers, column, counters, call.first_step + done, steps, prepare);
    walkers.park<Walker>();
    if (!ends) return;
    walkers.each([&](Walker& walker, const Pack& pack) GPURDM_FLAT {
      const Real z = min(column.z(walker.motion.place), params.top);
      const Field& heights = launch.fields[Z_FIELD];
      pack.write<Scalar>(heights, any(walker.dt == 0) ? select(walker.dt > 0, z, pack.read(heights)) : z);
    });
  });
}

}  // namespace gpurdm
