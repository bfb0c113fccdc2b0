// What a trajectory's touchdowns add to each region and to the map.
#pragma once
#include "../../core/bins.h"
#include "../../core/counters.h"
#include "params.h"

namespace gpurdm {

constexpr int SLOTS = GPURDM_SLOTS;  // regions that one job can score
constexpr int BANDS = 2, WORDS = 6 * BANDS;
constexpr Scalar LOG_LARGEST_SCORE = 14 * LN2;

// 2 / w has no finite variance. Under sigma_w / 4, its mean over the slow touchdowns stands in.
GPURDM_INLINE Real residence(Real w, Real sigma) {
  return select(w < 0.25f * sigma, Scalar(16.083593) / sigma, 2 / w);
}

// A level stretch of a path, moved to a touchdown. A point is a stretch of no length.
struct Stretch {
  Real x, y, east, north, length;

  // The share of it that lies in a region. The region's table has its centre, its half widths and
  // the range of its edges, which keep the inside on their left.
  GPURDM_INLINE Real share_in(const Scalar* table, int number, Mask wanted) const {
    const Scalar* region = table + 8 * number;
    const Real from_x = x - region[0], from_y = y - region[1], half = 0.5f * length;
    wanted = wanted & (abs(fma(half, east, from_x)) <= fma(half, abs(east), region[2])) &
             (abs(fma(half, north, from_y)) <= fma(half, abs(north), region[3]));
    Real share = 0;
    if (!any(wanted)) return share;
    const Real inverse = 1 / max(length, Scalar(1e-12));
    const Real beside = from_y * east - from_x * north, ahead = from_x * east + from_y * north;
    const Scalar* const end = table + 4 * int(region[5]);
    GPURDM_ROLLED for (const Scalar* edge = table + 4 * int(region[4]); edge < end; edge += 4) {
      const Real a = edge[1] * east - edge[0] * north - beside, b = edge[3] * east - edge[2] * north - beside;
      const Mask crosses = (a > 0) ^ (b > 0);
      if (!any(crosses & wanted)) continue;
      const Real first = edge[0] * east + edge[1] * north - ahead, second = edge[2] * east + edge[3] * north - ahead;
      const Real reach = clamp(fma(second - first, a / (a - b), first) * inverse, 0, 1);
      share = share + select(crosses, select(b > 0, reach, -reach), Real(0));
    }
    return select(wanted, clamp(share, 0, 1), Real(0));
  }
};

// Adds a trajectory's score to the sums for C/E, and its product with the first w to those for the
// flux, up or down.
GPURDM_COLD void add_score(Counters& counters, u32 first_word, Int place, Real score, Real scale, Real first_w,
                           Real dither, Mask mask) {
  if (!any(mask = mask & (score > 0))) return;
  GPURDM_ROLLED for (int flux = 0; flux < 2; ++flux) {
    const Real value = max(score * (flux ? abs(first_w) : scale), TINY);
    const Int kind = flux ? select(first_w > 0, Int(2 * BANDS), 4 * BANDS) : Int(0);
    counters.score(first_word, select(mask, place * WORDS + kind, 0), weigh(BANDS, log(value) - LOG_LARGEST_SCORE, dither), mask);
  }
}

}  // namespace gpurdm
