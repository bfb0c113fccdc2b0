// What is counted at an output. Every tally is an integer, so sums do not depend on their order.
//
// The entry file's Tallies provides
//   count(word, mask)            adds the number of lanes in mask
//   bin(first_word, index, mask) adds one to a word per lane
//   powers(word, q, mask)        adds power_limbs(q)
#pragma once
#include "particle.h"

namespace gpurdm {

constexpr Scalar LARGEST_QUANTUM = Scalar(1 << 30);

// q, q^2 and q^3 in 32-bit limbs, low first: 2^32 of them can be summed without overflow.
GPURDM_INLINE void power_limbs(u32 q, u64* limbs) {
  constexpr u64 LOW = 0xffffffff;
  const u64 square = u64(q) * q, low = (square & LOW) * q, high = (square >> 32) * q + (low >> 32);
  limbs[0] = q;
  limbs[1] = square & LOW;
  limbs[2] = square >> 32;
  limbs[3] = low & LOW;
  limbs[4] = high & LOW;
  limbs[5] = high >> 32;
}

// A place in a row-major grid, built up axis by axis. The last bin includes its upper edge.
struct GridCell {
  Int index;
  Mask inside;

  GPURDM_INLINE void add_axis(const Scalar* tables, const Axis& axis, Real value) {
    if (axis.bins == 0) return;
    const Scalar* edges = tables + axis.edges;
    inside = inside & (value >= edges[0]) & (value <= edges[axis.bins]);
    index = index * axis.bins + search(edges, axis.bins, value);
  }
};

// Horizontal diffusion does not feed back on z, so one normal per output has the exact law.
GPURDM_INLINE void spread_sideways(const Stream& stream, u32 leg_number, Particle& particle) {
  Word words[4];
  Real normals[2];
  stream.block(leg_number, LATERAL, words);
  normal_pair(words, normals);
  Gains& gains = particle.gains;
  const Real variance = max(gains.y_variance, 0);  // a landing can take back part of a step
  particle.y = fma(sqrt(variance), normals[0], particle.y);
  gains.x = fma(sqrt(variance * stream.params.longitudinal_ratio), normals[1], gains.x);
  gains.y_variance = 0;
}

// `charged` particles go on, but count as deposited here: see sink_charge.
template <class Tallies>
GPURDM_INLINE void record(const Column& column, const Scalar* tables, const Leg& leg,
                          const Particle& particle, Mask released, Mask charged,
                          Tallies& tallies) {
  const Params& params = column.params;
  // Ageing stops on landing, so whichever came first is the particle's fate.
  const Mask decayed = released & (particle.gains.age > particle.lifetime) & everywhere(params.mean_life > 0);
  const Mask deposited = (released ^ decayed) & (particle.landed | charged);
  const Mask remaining = released ^ decayed ^ deposited;

  if (leg.output >= 0) {
    const u32 row = leg.output * ROW_WORDS;
    tallies.count(row + RELEASED, released);
    tallies.count(row + REMAINING, remaining);
    if constexpr (MATERIAL) tallies.count(row + DEPOSITED, deposited);
    if (params.mean_life > 0) tallies.count(row + DECAYED, decayed);
    if constexpr (PACED) tallies.count(row + STALLED, released & particle.stalled);

    const Real position[3] = {particle.gains.x, particle.y, column.z(particle.motion.place)};
    if constexpr (!STEADY) {
      GPURDM_UNROLL for (int axis = WIND ? 0 : 2; axis < 3; ++axis) {
        const Scalar* scale = tables + params.moment_scales + 6 * leg.output + 2 * axis;
        const Real quantum = clamp((position[axis] - scale[0]) * scale[1], 0, LARGEST_QUANTUM);
        tallies.powers(row + CENSUS_WORDS + axis * LIMBS, to_int(nearest(quantum)), remaining);
      }
    }
    GridCell cell = {leg.output, remaining};
    if constexpr (WIND && !STEADY) cell.add_axis(tables, params.x, position[0]);
    if constexpr (WIND) cell.add_axis(tables, params.y, position[1]);
    cell.add_axis(tables, params.z, position[2]);
    tallies.bin(params.histogram, cell.index, cell.inside);
  }
  if constexpr (MATERIAL && (WIND || STEADY)) {
    if (leg.ground >= 0) {
      // A steady deposit is tallied once, so what is only charged would pile up at its far end.
      const Mask on_ground = STEADY ? Mask(deposited & particle.landed) : deposited;
      GridCell cell = {leg.ground, on_ground};
      cell.add_axis(tables, params.ground_x, particle.gains.x);
      cell.add_axis(tables, params.y, particle.y);
      tallies.bin(params.ground, cell.index, cell.inside);
    }
  }
}

}  // namespace gpurdm
