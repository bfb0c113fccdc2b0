// The tallies of a stop: the mass budget, the cells, the deposit, and the powers of x, y and z that
// give the moments. Particles of one weight are counted, and others are summed by weight.
#pragma once
#include "particle.h"
#include "../../core/bins.h"

namespace gpurdm {

constexpr Scalar LARGEST_QUANTUM = Scalar(1 << 30);

// Horizontal diffusion does not feed back on z, so one normal per output has the exact law.
GPURDM_INLINE void spread_sideways(const Run& run, u32 segment, Particle& particle) {
  Word words[4];
  Real normals[2];
  Stream{run.launch, particle.number}.block(segment, LATERAL, words);
  normal_pair(words, normals);
  Integrals& integrals = particle.integrals;
  const Real variance = max(integrals.y_variance, 0);  // a landing can take back part of a step
  particle.y = fma(sqrt(variance), normals[0], particle.y);
  integrals.x = fma(sqrt(variance * run.params.wind.longitudinal_ratio), normals[1], integrals.x);
  integrals.y_variance = 0;
}

// Where each particle is counted at a stop.
struct Standing {
  Mask released, remaining, shown, deposited;
  GridCell cell, ground;
  bool maps_deposit;
  Int quanta[3];  // of x, y and z
};

// A steady plume has the moments of y alone, for the check of its steps.
constexpr int FIRST_AXIS = !WIND ? 2 : STEADY, END_AXIS = STEADY ? 2 : 3;

GPURDM_INLINE void count_particles(const Params& params, const Segment& segment, const Standing& at,
                                   Counters& counters) {
  const u32 row = segment.rows.row * TERMS;
  counters.count(row + RELEASED, at.released);
  counters.count(row + REMAINING, at.remaining);
  counters.count(row + OUTSIDE, at.shown ^ at.cell.inside);
  if constexpr (MATERIAL) {
    counters.count(row + SHOWN, at.shown);
    counters.count(row + DEPOSITED, at.deposited);
  }
  GPURDM_UNROLL for (int axis = FIRST_AXIS; axis < END_AXIS; ++axis) {
    const u32 word = params.grid.moments + (3 * segment.rows.row + axis) * DIGITS;
    counters.powers<false>(word, at.quanta[axis], 1, at.shown);
  }
  if (segment.rows.output >= 0) counters.bin(params.grid.histogram, at.cell.index, at.cell.inside);
  if (at.maps_deposit) counters.bin(params.grid.ground, at.ground.index, at.ground.inside);
}

// Adds each particle's weight, decayed by exp(-lambda t), to the tallies.
// `age` is the time since the birth, on the run's clock, and `travel` the time spent in the fluid.
GPURDM_COLD void weigh_particles(const Params& params, const Segment& segment, Standing at,
                                 Int source, Real log_weight, Real dither, Real age, Real travel,
                                 Counters& counters) {
  const int bands = params.grid.bands, width = 2 * bands;
  const Int own_row = (source + segment.rows.row * params.grid.sources) * int(TERMS * width);
  const auto add = [&](Term term, const Weight& weight, Mask mask) GPURDM_FLAT {
    counters.total((segment.rows.row * TERMS + term) * width, bands, weight, mask);
    if (params.grid.sources > 0) counters.score(params.grid.source_terms + term * width, own_row, weight, mask);
  };
  const Real lives = max(travel, 0) * params.decay_rate, whole = log_weight - segment.rows.ground_scale;
  const Real undecayed = log_weight - segment.rows.air_scale - (STEADY ? lives : age * params.decay_rate);
  const Weight kept = weigh(bands, select(at.deposited, whole - lives, undecayed), dither);
  add(RELEASED, weigh(bands, whole, dither), at.released);
  add(REMAINING, kept, at.remaining);
  add(OUTSIDE, kept, at.shown ^ at.cell.inside);
  add(SHOWN, kept, at.shown);
  add(DEPOSITED, kept, at.deposited);
  if (params.decay_rate > 0) {
    const Real spent = min(lives, 40), lost = whole + log(max(spent * exprel(-spent), TINY));
    const Weight cross = weigh(bands, fma(lives, -0.5f, whole), dither);
    add(UNDECAYED, weigh(bands, undecayed, dither), at.released);
    add(DECAYED, weigh(bands, lost, dither), at.released);
    add(CROSS_AIR, cross, at.remaining);
    add(CROSS_GROUND, cross, at.deposited);
  }
  GPURDM_ROLLED for (int band = 0; FIRST_AXIS < END_AXIS && band < params.grid.bands; ++band) {
    const Mask in_band = at.shown & (kept.band == band);
    if (!counters.anyone(in_band)) continue;
    GPURDM_UNROLL for (int axis = FIRST_AXIS; axis < END_AXIS; ++axis) {
      const u32 word = params.grid.moments + (3 * (segment.rows.row * params.grid.bands + band) + axis) * DIGITS;
      counters.powers<true>(word, at.quanta[axis], kept.units, in_band);
    }
  }
  if (segment.rows.output >= 0) {
    counters.score(params.grid.histogram, at.cell.index * width, kept, at.cell.inside);
  }
  if (at.maps_deposit) counters.score(params.grid.ground, at.ground.index * width, kept, at.ground.inside);
}

// Tallies a particle at a stop. `age` is the time since its birth, on the run's clock.
GPURDM_INLINE void tally_particle(const Run& run, const Column& column, const Segment& segment,
                          const Particle& particle, Mask released, Real age, Counters& counters) {
  const Params& params = run.params;
  Standing at = {};
  at.released = released;
  at.deposited = released & particle.landed;
  at.shown = at.remaining = released ^ at.deposited;
  // A step leaves too many particles in the floor's sink. Those that the next one would take are
  // left out of the cells and the moments, which then have the true shape.
  if constexpr (MATERIAL) {
    Place place = particle.motion.place;
    column.set_time(segment.interval, place, particle.plane * segment.stop.spread);
    const Real rate = sink_rate(run, column, segment, place, particle.dt);
    at.shown = at.shown & !(rate * particle.dt > particle.threshold);
  }

  const Real travel = STEADY ? particle.integrals.age : select(particle.landed, particle.integrals.age, age);
  const Real position[3] = {fma(travel, params.wind.drift, particle.integrals.x), particle.y,
                            column.z(particle.motion.place)};
  at.cell = {row_of(params, segment.rows.output < 0 ? 0 : segment.rows.output, particle), at.shown};
  if constexpr (WIND && !STEADY) at.cell.add_axis(run.tables, params.grid.x, position[0]);
  if constexpr (WIND) at.cell.add_axis(run.tables, params.grid.y, position[1]);
  at.cell.add_axis(run.tables, params.grid.z, position[2]);
  at.ground = {row_of(params, segment.rows.ground, particle), at.deposited};
  at.maps_deposit = MATERIAL && (WIND || STEADY) && segment.rows.ground >= 0;
  if (at.maps_deposit) {
    at.ground.add_axis(run.tables, params.grid.ground_x, position[0]);
    at.ground.add_axis(run.tables, params.grid.y, position[1]);
  }
  GPURDM_UNROLL for (int axis = FIRST_AXIS; axis < END_AXIS; ++axis) {
    const auto* scales = reinterpret_cast<const MomentScale*>(run.tables + params.grid.moment_scales);
    const MomentScale& scale = scales[3 * segment.rows.row + axis];
    const Real quantum = clamp((position[axis] - scale.origin) * scale.quanta_per_metre, 0, LARGEST_QUANTUM);
    at.quanta[axis] = to_int(nearest(quantum));
  }

  if constexpr (LOCAL_STEPS) {
    const u32 term = segment.rows.row * TERMS + STALLED;
    counters.count(term * (params.grid.bands ? 2 * params.grid.bands : 1), released & particle.stalled);
  }
  if (!MATERIAL || params.grid.bands == 0) return count_particles(params, segment, at, counters);
  if constexpr (MATERIAL) {
    weigh_particles(params, segment, at, particle.source, particle.log_weight, particle.dither, age, travel, counters);
  }
}

}  // namespace gpurdm
