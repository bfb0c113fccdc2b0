// Scores a particle along its path, for time means and exposure. core/path_tally.h explains the method.
#pragma once
#include "leg.h"
#include "../../core/bins.h"
#include "../../core/path_tally.h"

namespace gpurdm {

// A stretch of a particle's time, and the moment in it that stands for the whole.
struct Stay {
  Real age;     // at its start
  Real delay;   // from there to that moment
  Real length;  // the integral of exp(-lambda t) over the stretch; 0 if there is nothing to score
};

// Returns the stay of a step. With decay, the moment is drawn in proportion to what is left, so that the
// scores of a path add up to the exact integral of its weight however many lives a step lasts.
GPURDM_INLINE Stay stay_of(const Params& params, Real phase, Real age, Real step) {
  if (params.decay_rate == 0) return {age, phase * step, step};
  const Real lives = min(step * params.decay_rate, 40), mean = exprel(-lives);
  const Real late = log(max(1 - phase * lives * mean, TINY)) * (-1 / params.decay_rate);
  const Real delay = select(lives < 0.01f, step * phase * fma(lives * 0.5f, phase - 1, 1), clamp(late, 0, step));
  return {age, delay, select(lives < 40, step * mean, Real(1 / params.decay_rate))};
}

// Adds a stay to one of the cells or PathTerms of the particle's row.
GPURDM_INLINE void score_stay(const Params& params, const Segment& segment, const Particle& particle, const Stay& stay,
                              Int cell, Mask mask, Counters& counters) {
  const Int row = row_of(params, segment.scored.bin, particle);
  const Real logarithm = particle.log_weight - segment.scored.bin_scale - stay.age * params.decay_rate;
  score_path(counters, params.path.tally, particle.number, row * (params.path.cells + PATH_TERMS) + cell, logarithm,
             stay.length * segment.scored.per_length, particle.dither, mask);
}

// Scores a particle's whole part of a segment as released, whether or not it has landed.
GPURDM_INLINE void score_release(const Params& params, const Segment& segment, const Particle& particle, Real age,
                                 Real length, Mask mask, Counters& counters) {
  if (segment.scored.bin < 0 || !params.path.deposits) return;
  const Stay stay = stay_of(params, 0, age, max(length, 0));
  score_stay(params, segment, particle, stay, params.path.cells + EVER_RELEASED, mask, counters);
}

// Scores a stay where the particle is at its moment. `ahead` are the particle's integrals up to there that
// it has not yet been given, and `step` numbers the score within the segment. A `hidden` particle is one
// that the floor's sink is about to take, as tally.h explains.
//
// A score needs only the law of y at its own moment, so each draws the horizontal diffusion afresh.
GPURDM_INLINE void score_place(const Run& run, const Column& column, const Segment& segment, u32 number, u32 step,
                               const Particle& particle, const Integrals& ahead, const Stay& stay, Mask hidden,
                               Mask mask, Counters& counters) {
  const Params& params = run.params;
  GridCell at = {0, mask};
  if constexpr (WIND) {
    Real x = fma(stay.age + stay.delay, params.wind.drift, particle.integrals.x + ahead.x), y = particle.y;
    if (params.path.spreads) {
      Word words[4];
      Real normals[2];
      Stream{run.launch, particle.number}.block(step, LATERAL | 1 << 4 | number << 8, words);
      normal_pair(words, normals);
      const Real variance = max(particle.integrals.y_variance + ahead.y_variance, 0);
      y = fma(sqrt(variance), normals[0], y);
      x = fma(sqrt(variance * params.wind.longitudinal_ratio), normals[1], x);
    }
    at.add_axis(run.tables, params.grid.x, x);
    at.add_axis(run.tables, params.grid.y, y);
  }
  if (params.grid.z.bins > 0) at.add_axis(run.tables, params.grid.z, column.z(particle.motion.place));
  const Int cell = select(hidden, Int(params.path.cells + HIDDEN), select(at.inside, at.index, Int(params.path.cells + OFF_GRID)));
  score_stay(params, segment, particle, stay, cell, mask, counters);
}

}  // namespace gpurdm
