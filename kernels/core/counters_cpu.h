// The Counters of counters.h on a CPU. Each thread has words of its own, so none needs atomics.
#pragma once
#include "counters.h"

namespace gpurdm {

struct Counters {
  u64* words;

  GPURDM_INLINE void count(u32 word, const Mask& mask) {
    Signed flags[LANES], sum = 0;
    store(mask, flags);
    for (int lane = 0; lane < LANES; ++lane) sum -= flags[lane];
    words[word] += sum;
  }

  GPURDM_INLINE void bin(u32 first_word, const Int& index, const Mask& mask) {
    Signed flags[LANES], indices[LANES];
    store(mask, flags);
    store(index, indices);
    for (int lane = 0; lane < LANES; ++lane) words[first_word + indices[lane]] += flags[lane] & 1;
  }

  GPURDM_INLINE void add_units(u32 first_word, const Int& index, const Int& units, const Mask& mask) {
    Signed values[LANES], indices[LANES];
    store(select(mask, units, 0), values);
    store(select(mask, index, 0), indices);
    GPURDM_ROLLED for (int lane = 0; lane < LANES; ++lane) words[first_word + indices[lane]] += u64(values[lane]);
  }

  GPURDM_COLD void score(u32 first_word, const Int& index, const Weight& weight, const Mask& mask) {
    Signed units[LANES], indices[LANES];
    store(select(mask, weight.units, 0), units);
    store(index + weight.band + weight.band, indices);
    GPURDM_ROLLED for (int lane = 0; lane < LANES; ++lane) {
      u64* pair = words + first_word + indices[lane];
      pair[0] += u64(units[lane]);
      pair[1] += u64(units[lane] * units[lane]);
    }
  }

  GPURDM_INLINE void total(u32 word, int, const Weight& weight, const Mask& mask) {
    if (any(mask)) score(word, 0, weight, mask);
  }

  template <bool WEIGHTED>
  GPURDM_COLD void powers(u32 word, const Int& q, const Int& units, const Mask& mask) {
    Signed quanta[LANES], weights[LANES];
    store(select(mask, q, 0), quanta);
    store(units, weights);
    u64 sums[DIGITS] = {};
    for (int lane = 0; lane < LANES; ++lane) {
      u64 digits[DIGITS];
      power_digits<WEIGHTED>(u32(quanta[lane]), u32(weights[lane]), digits);
      GPURDM_UNROLL for (u32 i = 0; i < DIGITS; ++i) sums[i] += digits[i];
    }
    GPURDM_UNROLL for (u32 i = 0; i < DIGITS; ++i) words[word + i] += sums[i];
  }

  GPURDM_INLINE void lanes([[maybe_unused]] const Mask& needed) {
    if constexpr (LANE_COUNTERS > 0) {
      count(LANE_COUNTERS, needed);
      words[LANE_COUNTERS + 1] += LANES;
    }
  }

  GPURDM_INLINE bool anyone(const Mask& mask) const { return any(mask); }
};

}  // namespace gpurdm
