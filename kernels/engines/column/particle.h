// A particle of a run: its birth, and what it gathers along its path.
#pragma once
#include "params.h"
#include "../../mixing/stepping.h"

namespace gpurdm {

// The data that all particles of a launch share.
struct Run {
  const Launch& launch;
  const Params& params;
  const Scalar* tables;
};

// Integrals along a particle's path, or their rates per unit of its step.
struct Integrals {
  Real age, x, y_variance;

  GPURDM_INLINE void add(const Integrals& rate, Real amount) {
    age = fma(rate.age, amount, age);
    x = fma(rate.x, amount, x);
    y_variance = fma(rate.y_variance, amount, y_variance);
  }
};

struct Particle {
  Number number;
  Motion motion;
  Integrals integrals;  // y_variance is what has not yet been drawn into y
  Real first_x, y;
  Real birth, birth_rest;  // their sum, on the run's clock
  Real log_weight;
  Int source;  // 0 unless the sources are tallied apart
  Real dither;         // rounds its weights up or down
  Real threshold;      // the exposure to the floor's sink that deposits it
  Real plane;          // where in each bin of x it is sampled, or in each step it is scored
  Real landing_phase;  // where in its last step it reaches the floor
  Real stagger;        // scales its graded steps, so that the deposit shows no trace of them
  Real dt, wait;       // the latest step; if it is local, the part of it still to sit out
  Mask landed, stalled;
};

// Returns the particle's own row of a tally that may have one for each source.
GPURDM_INLINE Int row_of(const Params& params, int row, [[maybe_unused]] const Particle& particle) {
  if constexpr (MATERIAL) {
    if (params.grid.sources > 0) return particle.source + row * params.grid.sources;
  }
  return row;
}

constexpr Scalar PROBABILITY_UNIT = Scalar(1) / (1 << 23);

// Returns a newborn particle, drawn from a cohort with the random words of its own number.
GPURDM_HEAVY Particle release(const Run& run, Number number) {
  const Params& params = run.params;
  const Stream stream = {run.launch, number};
  Word words[4];
  stream.block(0, BIRTH, words);
  Particle particle = {};
  particle.number = number;
  // Cohorts' probabilities are whole numbers of units, so that float32 holds them exactly.
  const Real variate = top_31_bits(words[0] >> 8) * PROBABILITY_UNIT;
  const Int cohort = search(run.tables + params.cohorts.keys, params.cohorts.count, variate);
  const auto box = gather_named<CohortRelease>(run.tables + params.cohorts.releases, cohort);
  const Real z = fma(uniform(words[1]), box.z_span, box.z);
  particle.motion.place = Column(params.mixing, run.tables).locate(z);
  particle.birth = box.last_birth;
  particle.birth_rest = -uniform(words[2]) * box.birth_span;
  particle.dither = top_31_bits(words[3] >> 15) * (Scalar(1) / (1 << 16));
  particle.stagger = 1;
  if (params.cohorts.count > 1 || (MATERIAL && params.grid.sources > 0)) {
    const auto weight = gather_named<CohortWeight>(run.tables + params.cohorts.weights, cohort);
    particle.birth_rest = particle.birth_rest + weight.last_birth_rest;
    particle.log_weight = weight.log_weight;
    if constexpr (MATERIAL) particle.source = to_int(weight.source);
  }

  if constexpr (WIND || STEADY || MATERIAL) {
    stream.block(1, BIRTH, words);
    const auto area = gather_named<CohortArea>(run.tables + params.cohorts.areas, cohort);
    particle.integrals.x = STEADY ? particle.birth + particle.birth_rest
                              : fma(uniform(words[0]), area.x_span, area.x);
    particle.first_x = particle.integrals.x;
    particle.y = fma(uniform(words[1]), area.y_span, area.y);
    particle.threshold = exponential(words[2]);
    particle.landing_phase = uniform(words[3]);
  }
  if (LOCAL_STEPS || PATH || params.grid.averaged || params.grading.stagger > 0) {
    stream.block(2, BIRTH, words);
    if constexpr (LOCAL_STEPS) {
      Real normals[2];
      normal_pair(words, normals);
      particle.motion.velocity = normals[0];
    }
    particle.plane = uniform(words[2]);
    particle.stagger = fma(centred_uniform(words[3]), params.grading.stagger, 1);
  }
  return particle;
}

// Returns the wind table's value at a height over the floor.
GPURDM_INLINE Real wind_at(const Run& run, Real height) {
  const auto& wind = run.params.wind;
  const Scalar* pieces = run.tables + wind.pieces;
  Int node = 0;
  if (wind.heights.last > 0) {
    node = to_int(gather(run.tables + wind.guide, to_int(nearest(index_on(wind.heights, height)))));
  } else if (wind.span <= 2) {  // an even wind or an even shear needs no lookup
    const auto* first = reinterpret_cast<const WindPiece<Scalar>*>(pieces);
    const auto* last = first + (wind.span - 1);
    return select(height < last->height, fma(height - first->height, first->slope, first->value), Real(last->value));
  }
  const auto piece = gather_named<WindPiece>(pieces, search(run.tables + wind.keys, wind.span, height, node));
  return fma(height - piece.height, piece.slope, piece.value);
}

// Returns the rates at which age, x and the variance of y grow: 1, u and 2 Ky.
// Steps are in seconds, except in a steady plume marched in x. There the height is the stream
// function, K stands for u K, and the wind table holds 1 / u.
template <class Table>
GPURDM_INLINE Integrals integrands(const Run& run, const Table& column,
                                   const typename Table::Place& at) {
  if constexpr (!WIND) {
    return {1, 1, 0};
  } else {
    const Params& params = run.params;
    const Real height = column.height(at);
    const Real k = params.wind.lateral_ratio > 0 ? column.true_k(at) * params.wind.lateral_ratio : Real(0);
    const Real wind = wind_at(run, height);
    if constexpr (STEADY && !LOCAL_STEPS) {
      // 1 / u has no bound at the floor, where a particle stays for far less than a step. So each
      // step class has a calm layer, whose mean rates serve anywhere in it.
      const auto calm = gather_named<CalmLayer>(run.tables + params.wind.calm_layers, at.step_class);
      const Mask inside = height < calm.depth;
      return {select(inside, calm.age_rate, wind), 1,
              select(inside, calm.y_variance_rate, 2 * wind * fma(k, wind, params.wind.lateral))};
    }
    return {1, wind, 2 * (k + params.wind.lateral)};
  }
}

// Returns -ln of the chance that a step of length dt from this place misses the floor, over dt.
// plan/floor.py makes the table, which is bilinear in the logarithms of dt and height.
template <class Table>
GPURDM_INLINE Real sink_rate(const Run& run, const Table& column, const Segment& segment,
                             const typename Table::Place& at, Real dt) {
  const Params& params = run.params;
  const Real height = column.height(at);
  const Mask near = height < params.floor.sink_depth;
  if (!any(near)) return 0;
  const Real up = index_on(params.floor.sink_heights, height + params.floor.sink_lowest);
  const Real along = index_on(params.floor.sink_steps, dt);
  const Real row = whole_part(along), place = whole_part(up);
  const int width = params.floor.sink_heights.last + 1;
  const Int index = to_int(fma(row, Scalar(width), place)) + segment.first_sink;
  const auto rate_at = [&](Int number) GPURDM_FLAT {
    const auto patch = gather_named<SinkPatch>(run.tables + params.floor.sink_rates, number);
    return fma(fma(patch.by_both, up - place, patch.by_step), along - row,
               fma(patch.by_height, up - place, patch.rate));
  };
  Real rate = rate_at(index);
  if constexpr (CHANGING) {
    rate = fma(at.time_weight, rate_at(index + width * (params.floor.sink_steps.last + 1)) - rate, rate);
  }
  return select(near, max(rate, 0), 0);
}

// Moves by -w_s dt. Returns true where the particle ends on a floor that keeps what arrives.
GPURDM_INLINE Mask settle(const Run& run, const Column& column, Place& at, Real dt) {
  return column.slide(at, dt * -run.params.mixing.settling) & everywhere(run.params.floor.outflow);
}

}  // namespace gpurdm
