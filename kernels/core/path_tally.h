// Tallies the time that particles spend in cells, as the track-length estimator of neutron transport
// does. gpurdm/_backends/counters.py is the NumPy reference.
//
// An engine cuts a particle's time into its usual steps, and scores it once within each, at the fraction
// of the step that is its phase: a uniform variate that the particle keeps for life. The score is its weight
// times the length of the step. The steps that it really takes run from each such time to the next, so
// this quadrature has no bias, however long the steps are.
//
// One particle's scores are correlated, so sums of their squares would not give the error. The particles
// are split by their numbers into independent batches, whose scatter does (gpurdm/_results/batches.py).
#pragma once
#include "counters.h"
#include "path_layout.h"
#include "philox.h"

namespace gpurdm {

// Adds a score to a cell. `logarithm` is that of the particle's weight, which is at most 1, and `fraction` is
// the step over the whole time that the tally covers. The uniform variate `dither` rounds without bias.
GPURDM_INLINE void score_path(Counters& counters, const PathTally& tally, const Number& number, Int cell, Real logarithm,
                              Real fraction, Real dither, Mask mask) {
  Real exact = fraction * Scalar(1 << PATH_BITS);
  Int word = cell;
  if (tally.bands > 0) {
    const Real depth = max(logarithm * (-1 / (BAND_BITS * LN2)), 0), band = min(whole_part(depth), Scalar(tally.bands - 1));
    exact = exact * exp(max((band - depth) * (BAND_BITS * LN2), -40));
    word = word * tally.bands + to_int(band);
  }
  exact = min(exact, Scalar(1 << 30));
  // From 2^22 on, float32 has too few digits for `whole_part`, and rounding no longer matters.
  const Real small = min(exact, Scalar(sizeof(Scalar) == 4 ? 1 << 21 : 1 << 30)), below = whole_part(small);
  const Real rounded = select(small - below > dither + Scalar(1) / (1 << 17), below + 1, below);
  const Int batch = as_int(number.low & u32(tally.batches - 1));
  counters.add_units(tally.first_word, word * tally.batches + batch, to_int(select(exact > small, exact, rounded)), mask);
}

}  // namespace gpurdm
