// What is counted at a stop. Every tally is an integer, so sums do not depend on their order.
//
// The entry file's Tallies provides
//   count(word, mask)                       adds the number of lanes in mask
//   bin(first_word, index, mask)            adds one to a word per lane
//   total(word, weight, mask)               adds each weight and its square, in its band
//   score(first_word, index, weight, mask)  the same, from a word per lane
//   powers(word, q, units, mask)            adds power_limbs(q, units)
//   anyone(mask)                            whether it holds for a lane that tallies with this one
#pragma once
#include "particle.h"

namespace gpurdm {

constexpr Scalar LARGEST_QUANTUM = Scalar(1 << 30);
constexpr int BAND_BITS = 12, UNIT_BITS = 15;

// A weight of units x 2^-(UNIT_BITS + band x BAND_BITS). Each band has sums of its own, so a weak
// source or old material is counted as finely as the rest. Rounding at random leaves no bias.
struct Weight {
  Int band, units;
};

GPURDM_COLD Weight weigh(const Params& params, Real logarithm, Real dither) {
  const Real depth = max(logarithm * (-1 / (BAND_BITS * LN2)), 0);
  const Real band = min(whole_part(depth), Scalar(params.bands - 1));
  const Real exact = exp(max((band - depth) * (BAND_BITS * LN2), -40)) * (1 << UNIT_BITS);
  const Real below = whole_part(exact);
  const Mask up = exact - below > dither + Scalar(1) / (1 << 17);
  return {to_int(band), to_int(select(up, below + 1, below))};
}

// units x (q, q^2, q^3) in 2, 3 and 4 limbs of 32 bits, low first: 2^32 of them can be summed
// without overflow.
template <bool WEIGHTED>
GPURDM_INLINE void power_limbs(u32 q, u32 units, u64* limbs) {
  constexpr u64 LOW = 0xffffffff;
  const u64 square = u64(q) * q, low = (square & LOW) * q, high = (square >> 32) * q + (low >> 32);
  const u64 plain[LIMBS] = {q, 0, square & LOW, square >> 32, 0, low & LOW, high & LOW, high >> 32, 0};
  u64 carry = 0;
  GPURDM_UNROLL for (u32 i = 0; i < LIMBS; ++i) {
    const u64 product = WEIGHTED ? plain[i] * units + carry : plain[i];
    limbs[i] = WEIGHTED ? product & LOW : product;
    carry = product >> 32;
  }
}

// A place in a row-major grid, built up axis by axis. The last bin includes its upper edge.
struct GridCell {
  Int index;
  Mask inside;

  GPURDM_HEAVY void add_axis(const Scalar* tables, const Axis& axis, Real value) {
    if (axis.bins == 0) return;
    const Scalar* edges = tables + axis.edges;
    inside = inside & (value >= edges[0]) & (value <= edges[axis.bins]);
    index = index * axis.bins + search(edges, axis.bins, value);
  }
};

// Horizontal diffusion does not feed back on z, so one normal per output has the exact law.
GPURDM_INLINE void spread_sideways(const Stream& stream, u32 segment, Particle& particle) {
  Word words[4];
  Real normals[2];
  stream.block(segment, LATERAL, words);
  normal_pair(words, normals);
  Gains& gains = particle.gains;
  const Real variance = max(gains.y_variance, 0);  // a landing can take back part of a step
  particle.y = fma(sqrt(variance), normals[0], particle.y);
  gains.x = fma(sqrt(variance * stream.params.longitudinal_ratio), normals[1], gains.x);
  gains.y_variance = 0;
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

template <class Tallies>
GPURDM_INLINE void count_particles(const Params& params, const Segment& segment, const Standing& at,
                                   Tallies& tallies) {
  const u32 row = segment.row * TERMS;
  tallies.count(row + RELEASED, at.released);
  tallies.count(row + REMAINING, at.remaining);
  tallies.count(row + OUTSIDE, at.shown ^ at.cell.inside);
  if constexpr (MATERIAL) {
    tallies.count(row + SHOWN, at.shown);
    tallies.count(row + DEPOSITED, at.deposited);
  }
  GPURDM_UNROLL for (int axis = FIRST_AXIS; axis < END_AXIS; ++axis) {
    const u32 word = params.moments + (3 * segment.row + axis) * LIMBS;
    tallies.template powers<false>(word, at.quanta[axis], 1, at.shown);
  }
  if (segment.output >= 0) tallies.bin(params.histogram, at.cell.index, at.cell.inside);
  if (at.maps_deposit) tallies.bin(params.ground, at.ground.index, at.ground.inside);
}

// `age` is the time since the birth, on the run's clock, and `travel` the time spent in the fluid.
template <class Tallies>
GPURDM_COLD void weigh_particles(const Params& params, const Segment& segment, Standing at,
                                 Real log_weight, Real dither, Real age, Real travel,
                                 Tallies& tallies) {
  const int width = 2 * params.bands;
  const u32 row = segment.row * TERMS * width;
  const Real lives = max(travel, 0) * params.decay_rate, whole = log_weight - segment.ground_scale;
  const Real undecayed = log_weight - segment.air_scale - (STEADY ? lives : age * params.decay_rate);
  const Weight kept = weigh(params, select(at.deposited, whole - lives, undecayed), dither);
  tallies.total(row + RELEASED * width, weigh(params, whole, dither), at.released);
  tallies.total(row + REMAINING * width, kept, at.remaining);
  tallies.total(row + OUTSIDE * width, kept, at.shown ^ at.cell.inside);
  tallies.total(row + SHOWN * width, kept, at.shown);
  tallies.total(row + DEPOSITED * width, kept, at.deposited);
  if (params.decay_rate > 0) {
    const Real spent = min(lives, 40), lost = whole + log(max(spent * exprel(-spent), TINY));
    const Weight cross = weigh(params, fma(lives, -0.5f, whole), dither);
    tallies.total(row + UNDECAYED * width, weigh(params, undecayed, dither), at.released);
    tallies.total(row + DECAYED * width, weigh(params, lost, dither), at.released);
    tallies.total(row + CROSS_AIR * width, cross, at.remaining);
    tallies.total(row + CROSS_GROUND * width, cross, at.deposited);
  }
  GPURDM_ROLLED for (int band = 0; FIRST_AXIS < END_AXIS && band < params.bands; ++band) {
    const Mask in_band = at.shown & (kept.band == band);
    if (!tallies.anyone(in_band)) continue;
    GPURDM_UNROLL for (int axis = FIRST_AXIS; axis < END_AXIS; ++axis) {
      const u32 word = params.moments + (3 * (segment.row * params.bands + band) + axis) * LIMBS;
      tallies.template powers<true>(word, at.quanta[axis], kept.units, in_band);
    }
  }
  if (segment.output >= 0) {
    tallies.score(params.histogram, at.cell.index * width, kept, at.cell.inside);
  }
  if (at.maps_deposit) tallies.score(params.ground, at.ground.index * width, kept, at.ground.inside);
}

// `age` is the time since the birth, on the run's clock.
template <class Tallies>
GPURDM_INLINE void record(Column column, const Scalar* tables, const Segment& segment,
                          const Particle& particle, Mask released, Real age, Tallies& tallies) {
  const Params& params = column.params;
  Standing at = {};
  at.released = released;
  at.deposited = released & particle.landed;
  at.shown = at.remaining = released ^ at.deposited;
  // A step leaves too many particles in the floor's sink. Those that the next one would take are
  // left out of the cells and the moments, which then have the true shape.
  if constexpr (MATERIAL) {
    column.set_time(segment, particle.plane * segment.spread);
    const Real rate = sink_rate(column, tables, segment, particle.motion.place, particle.dt);
    at.shown = at.shown & !(rate * particle.dt > particle.threshold);
  }

  const Real travel = STEADY ? particle.gains.age : select(particle.landed, particle.gains.age, age);
  const Real position[3] = {fma(travel, params.drift, particle.gains.x), particle.y,
                            column.z(particle.motion.place)};
  at.cell = {segment.output < 0 ? 0 : segment.output, at.shown};
  if constexpr (WIND && !STEADY) at.cell.add_axis(tables, params.x, position[0]);
  if constexpr (WIND) at.cell.add_axis(tables, params.y, position[1]);
  at.cell.add_axis(tables, params.z, position[2]);
  at.ground = {segment.ground, at.deposited};
  at.maps_deposit = MATERIAL && (WIND || STEADY) && segment.ground >= 0;
  if (at.maps_deposit) {
    at.ground.add_axis(tables, params.ground_x, position[0]);
    at.ground.add_axis(tables, params.y, position[1]);
  }
  GPURDM_UNROLL for (int axis = FIRST_AXIS; axis < END_AXIS; ++axis) {
    const Scalar* scale = tables + params.moment_scales + 6 * segment.row + 2 * axis;
    const Real quantum = clamp((position[axis] - scale[0]) * scale[1], 0, LARGEST_QUANTUM);
    at.quanta[axis] = to_int(nearest(quantum));
  }

  if constexpr (PACED) {
    const u32 term = segment.row * TERMS + STALLED;
    tallies.count(term * (params.bands ? 2 * params.bands : 1), released & particle.stalled);
  }
  if (!MATERIAL || params.bands == 0) return count_particles(params, segment, at, tallies);
  if constexpr (MATERIAL) {
    weigh_particles(params, segment, at, particle.log_weight, particle.dither, age, travel, tallies);
  }
}

}  // namespace gpurdm
