// A particle of a run: its birth, and what it gathers along its path.
#pragma once
#include "stepping.h"

namespace gpurdm {

// What a particle gathers per unit of its step.
struct Gains {
  Real age, x, y_variance;

  GPURDM_INLINE void add(const Gains& rate, Real amount) {
    age = fma(rate.age, amount, age);
    x = fma(rate.x, amount, x);
    y_variance = fma(rate.y_variance, amount, y_variance);
  }
};

struct Particle {
  Motion motion;
  Gains gains;  // y_variance is what has not yet been drawn into y
  Real y;
  Real birth;
  Real lifetime;       // the age at which it decays
  Real stamina;        // the exposure to the floor's sink layer that deposits it
  Real plane;          // where in each bin of x a steady plume is sampled
  Real landing_phase;  // where in its last step it reaches the floor
  Real dt, wait;       // paced: the present step, and the part of it still to sit out
  Mask landed, stalled;
};

GPURDM_INLINE Particle release(const Stream& stream, const Scalar* tables) {
  const Params& params = stream.params;
  Word words[12];
  stream.block(0, BIRTH, words);
  Particle particle;
  const Int source = search(tables + params.source_keys, params.source_count, uniform(words[0]));
  // (z, its span, start, its span), then the same for x and y.
  const Record vertical = gather_record(tables + params.sources, source + source);
  const Real z = fma(uniform(words[1]), vertical.field[1], vertical.field[0]);
  particle.motion = {Column(params, tables, 0).locate(z), 0};
  particle.birth = fma(uniform(words[2]), vertical.field[3], vertical.field[2]);
  particle.lifetime = params.mean_life * exponential(words[3]);
  particle.gains = {0, STEADY ? particle.birth : Real(0), 0};
  particle.y = particle.stamina = particle.plane = particle.landing_phase = 0;
  particle.dt = particle.wait = 0;
  particle.landed = particle.stalled = everywhere(false);

  if constexpr (WIND || STEADY || MATERIAL) {
    stream.block(1, BIRTH, words + 4);
    const Record level = gather_record(tables + params.sources, source + source + 1);
    if constexpr (STEADY) {
      particle.plane = uniform(words[4]);
    } else {
      particle.gains.x = fma(uniform(words[4]), level.field[1], level.field[0]);
    }
    particle.y = fma(uniform(words[5]), level.field[3], level.field[2]);
    particle.stamina = exponential(words[6]);
    particle.landing_phase = uniform(words[7]);
  }
  if constexpr (PACED) {
    Real normals[2];
    stream.block(2, BIRTH, words + 8);
    normal_pair(words + 8, normals);
    particle.motion.velocity = normals[0];
  }
  return particle;
}

// Steps are in seconds, except in a steady plume marched in x. There the height is the stream
// function, K stands for u K, and the wind table holds 1 / u.
GPURDM_INLINE Gains gain_rates(const Column& column, const Scalar* tables, const Leg& leg,
                               const Place& at) {
  if constexpr (!WIND) return {1, 1, 0};
  const Params& params = column.params;
  const Real height = column.height(at), k = column.k(at);
  const Int node = search(tables + params.wind_keys, params.wind_count, height);
  const Record piece = gather_record(tables + params.winds, node);
  const Real wind = fma(height - piece.field[0], piece.field[2], piece.field[1]);
  if constexpr (STEADY && !PACED) {
    // 1 / u has no bound at the floor, where a particle stays for far less than a step.
    const Real slowness = select(height < leg.calm_depth, Real(leg.calm_slowness), wind);
    return {slowness, 1, 2 * slowness * fma(k * slowness, params.lateral_ratio, params.lateral)};
  }
  return {1, wind, 2 * fma(k, params.lateral_ratio, params.lateral)};
}

GPURDM_INLINE Real sink_rate(const Column& column, const Leg& leg, const Place& at) {
  return select(column.height(at) < leg.sink_depth, Real(leg.sink_rate), 0);
}

// The layer is kinder to a particle inside it than the real floor would be. This exposure makes up
// the difference. It is paid as a leg starts and refunded as it ends, so it tells at birth and
// when the layer changes. An output counts it, too.
GPURDM_INLINE Real sink_charge(const Column& column, const Scalar* tables, const Leg& leg,
                               const Place& at) {
  const Real height = column.height(at);
  const Mask inside = height < leg.sink_depth;
  if (!any(inside)) return 0;
  const Scalar* levels = tables + leg.charges;
  return select(inside, gather(levels + CHARGE_LEVELS, search(levels, CHARGE_LEVELS, height)), 0);
}

// True where it ends on a floor that keeps what arrives.
GPURDM_INLINE Mask settle(const Column& column, Place& at, Real dt) {
  return column.slide(at, dt * -column.params.settling) & everywhere(column.params.outflow);
}

}  // namespace gpurdm
