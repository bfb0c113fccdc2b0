// The Counters of counters.h on a CPU. A thread usually has words of its own. Only a tally that is too large
// to copy for each thread is `contended`, and needs atomic additions.
#pragma once
#include "counters.h"

namespace gpurdm {

struct Counters {
  u64* words;
  bool contended = false;

  // Adds to a word that other threads may add to, and returns what it held.
  static GPURDM_INLINE u64 fetch_add(u64* word, u64 value) {
#if defined(__aarch64__)  // the builtin may call a library, which a kernel does not have
    u64 held, sum;
    u32 failed;
    asm volatile("1: ldxr %0, %3\n add %1, %0, %4\n stxr %w2, %1, %3\n cbnz %w2, 1b" : "=&r"(held), "=&r"(sum), "=&r"(failed), "+Q"(*word) : "r"(value));
    return held;
#else
    return __atomic_fetch_add(word, value, __ATOMIC_RELAXED);
#endif
  }

  GPURDM_INLINE void add(u64* word, u64 value) const {
    if (!contended) *word += value;
    else if (value != 0) fetch_add(word, value);
  }

  GPURDM_INLINE void count(u32 word, const Mask& mask) {
    Signed flags[LANES], sum = 0;
    store(mask, flags);
    for (int lane = 0; lane < LANES; ++lane) sum -= flags[lane];
    add(words + word, u64(sum));
  }

  GPURDM_INLINE void bin(u32 first_word, const Int& index, const Mask& mask) {
    Signed flags[LANES], indices[LANES];
    store(mask, flags);
    store(index, indices);
    for (int lane = 0; lane < LANES; ++lane) add(words + first_word + indices[lane], flags[lane] & 1);
  }

  GPURDM_INLINE void add_units(u32 first_word, const Int& index, const Int& units, const Mask& mask) {
    Signed values[LANES], indices[LANES];
    store(select(mask, units, 0), values);
    store(select(mask, index, 0), indices);
    GPURDM_ROLLED for (int lane = 0; lane < LANES; ++lane) add(words + first_word + indices[lane], u64(values[lane]));
  }

  // Neighbouring lanes with the same index claim together, which spares most additions in a sorted range.
  GPURDM_COLD Int claim(const Int& index, const Mask& mask) {
    Signed indices[LANES], places[LANES] = {};
    store(select(mask, index, -1), indices);
    GPURDM_ROLLED for (int lane = 0, end = 0; lane < LANES; lane = end) {
      while (end < LANES && indices[end] == indices[lane]) ++end;
      if (indices[lane] < 0) continue;
      u64* const word = words + indices[lane];
      const u64 count = u64(end - lane), held = contended ? fetch_add(word, count) : (*word += count) - count;
      GPURDM_ROLLED for (int n = lane; n < end; ++n) places[n] = Signed(held) + (n - lane);
    }
    return load<Int>(places);
  }

  GPURDM_COLD void score(u32 first_word, const Int& index, const Weight& weight, const Mask& mask) {
    Signed units[LANES], indices[LANES];
    store(select(mask, weight.units, 0), units);
    store(index + weight.band + weight.band, indices);
    GPURDM_ROLLED for (int lane = 0; lane < LANES; ++lane) {
      u64* pair = words + first_word + indices[lane];
      add(pair, u64(units[lane]));
      add(pair + 1, u64(units[lane] * units[lane]));
    }
  }

  // Sums the lanes of each band first, since additions to one word would wait for each other.
  GPURDM_COLD void total(u32 word, int bands, const Weight& weight, Mask mask) {
    GPURDM_ROLLED for (int band = 0; band < bands; ++band) {
      if (!any(mask)) return;
      const Mask own = mask & (weight.band == band);
      Signed units[LANES];
      store(select(own, weight.units, 0), units);
      u64 sum = 0, squares = 0;
      for (int lane = 0; lane < LANES; ++lane) sum += u64(units[lane]), squares += u64(units[lane] * units[lane]);
      add(words + word + 2 * band, sum);
      add(words + word + 2 * band + 1, squares);
      mask = mask & !own;
    }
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
    GPURDM_UNROLL for (u32 i = 0; i < DIGITS; ++i) add(words + word + i, sums[i]);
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
