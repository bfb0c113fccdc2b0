// Small numerical functions, written over the lane types of either platform.
#pragma once
#include "vec4.h"

namespace gpurdm {

// Returns x held between two limits. A NaN becomes `low`.
GPURDM_INLINE Real clamp(Real x, Real low, Real high) { return min(max(x, low), high); }

// Returns (e^x - 1) / x, with no cancellation near 0.
GPURDM_INLINE Real exprel(Real x) {
  Real value = small_exprel(x);
  const Mask large = abs(x) > 0.35f;
  if (any(large)) value = select(large, (exp(clamp(x, -80, 80)) - 1) / x, value);
  return value;
}

struct AtanhRatioTerm {
  static GPURDM_INLINE constexpr double at(int n) { return 1.0 / (2 * n + 1); }
};

// Returns ln(b / a) / (b - a), for a and b of one sign. That is the mean of 1 / x as x goes evenly
// from a to b. Where they are close, it is the series of 2 atanh(y) / (y (a + b)), with y = (b - a)
// / (a + b).
GPURDM_INLINE Real mean_inverse(Real a, Real b) {
  const Real half = 1 / (a + b), y = (b - a) * half;
  Real value = (half + half) * series<AtanhRatioTerm, 0, DOUBLE ? 11 : 4>(y * y);
  // Where one is negligible beside the other, a GPU's reciprocal can take y just past 1.
  const Mask far = (abs(y) > 0.2f) & (abs(y) < 1.001f);
  if (any(far)) value = select(far, log(clamp(b / a, TINY, 1 / TINY)) / (b - a), value);
  return value;
}

// Bisects the `count` ascending keys from the index `found` on. Returns the index of the last key
// that is at most x, or of the first if there is none. Every lane takes the same number of turns.
GPURDM_INLINE Int search(const Scalar* keys, int count, Real x, Int found = 0) {
  GPURDM_ROLLED for (; count > 1; count -= count / 2) {
    const Int middle = found + count / 2;
    found = select(gather(keys, middle) <= x, middle, found);
  }
  return found;
}

// Returns floor(x) for x >= 0, except that a whole x may give x - 1. A negative x gives 0.
GPURDM_INLINE Real whole_part(Real x) { return max(nearest(x - 0.5f), 0); }

}  // namespace gpurdm
