// What a trajectory's touchdowns or crossings add to each region and to the map.
#pragma once
#include "../../core/bins.h"
#include "../../core/counters.h"
#include "../../core/polygons.h"
#include "params.h"

namespace gpurdm {

constexpr int SLOTS = GPURDM_SLOTS;  // regions that one job can score
constexpr int BANDS = 2, WORDS = 6 * BANDS;
constexpr int LARGEST_SCORE_BITS = 14;
constexpr Scalar LOG_LARGEST_SCORE = LARGEST_SCORE_BITS * LN2;

// These read and write one region's item of an array. Under CUDA, an index that is not a constant would
// move the array out of the registers.
GPURDM_INLINE Real of_slot(const Real (&values)[SLOTS], int region) {
  Real value = values[0];
  GPURDM_UNROLL for (int slot = 1; slot < SLOTS; ++slot) value = slot == region ? values[slot] : value;
  return value;
}
GPURDM_INLINE void set_slot(Real (&values)[SLOTS], int region, Real value) {
  GPURDM_UNROLL for (int slot = 0; slot < SLOTS; ++slot) values[slot] = slot == region ? value : values[slot];
}

// Returns a touchdown's score, 2 / w. That has no finite variance, so its mean over all touchdowns
// slower than sigma_w / 4 replaces it for those.
GPURDM_INLINE Real residence(Real w, Real sigma) {
  return select(w < 0.25f * sigma, Scalar(16.083593) / sigma, 2 / w);
}

// A horizontal segment of a path, moved to the place that is scored. A point is a segment of no length.
struct PathSegment {
  Real x, y, east, north, length;

  // Returns the fraction of the segment that lies in a region. Each edge that the segment's line crosses
  // adds or takes off the part of the segment that comes before the crossing.
  GPURDM_INLINE Real fraction_in(const Scalar* table, int number, Mask wanted) const {
    const Region& region = reinterpret_cast<const Region*>(table)[number];
    const Edge* const edges = reinterpret_cast<const Edge*>(table);
    const Real from_x = x - region.x, from_y = y - region.y, half = 0.5f * length;
    wanted = wanted & (abs(fma(half, east, from_x)) <= fma(half, abs(east), region.half_width)) &
             (abs(fma(half, north, from_y)) <= fma(half, abs(north), region.half_height));
    Real share = 0;
    if (!any(wanted)) return share;
    const Real inverse = 1 / max(length, Scalar(1e-12));
    const Real beside = from_y * east - from_x * north, ahead = from_x * east + from_y * north;
    const Edge* const end = edges + int(region.end_edge);
    GPURDM_ROLLED for (const Edge* edge = edges + int(region.first_edge); edge < end; ++edge) {
      const Real a = edge->y * east - edge->x * north - beside, b = edge->next_y * east - edge->next_x * north - beside;
      const Mask crosses = (a > 0) ^ (b > 0);
      if (!any(crosses & wanted)) continue;
      const Real first = edge->x * east + edge->y * north - ahead, second = edge->next_x * east + edge->next_y * north - ahead;
      const Real reach = clamp(fma(second - first, a / (a - b), first) * inverse, 0, 1);
      share = share + select(crosses, select(b > 0, reach, -reach), Real(0));
    }
    return select(wanted, clamp(share, 0, 1), Real(0));
  }
};

// Adds a trajectory's scores to the sums for C/E, and to those for the flux, up or down.
GPURDM_COLD void add_scores(Counters& counters, u32 first_word, Int place, Real held, Real flux, Real dither, Mask wanted) {
  GPURDM_ROLLED for (int n = 0; n < 2; ++n) {
    const Real value = n ? abs(flux) : held;
    const Mask mask = wanted & (value > 0);
    if (!any(mask)) continue;
    const Int kind = n ? select(flux > 0, Int(2 * BANDS), 4 * BANDS) : Int(0);
    const Weight weight = weigh(BANDS, log(max(value, TINY)) - LOG_LARGEST_SCORE, dither);
    counters.score(first_word, select(mask, place * WORDS + kind, 0), weight, mask);
  }
}

}  // namespace gpurdm
