// The Counters of counters.h under CUDA. A sum over all particles is first reduced over the warp.
// Atomic additions then go to the block's shared memory if the word is kept there, or else to
// global memory.
#pragma once
#include "counters.h"

// A block's shared memory holds the store of any Compaction, then its 64-bit sums, then its 32-bit
// bins.
extern __shared__ gpurdm::u64 shared_memory[];

namespace gpurdm {

constexpr u32 BLOCK = GPURDM_BLOCK, WHOLE_WARP = 0xffffffff;
constexpr u32 COMPACTION_BYTES = GPURDM_COMPACTION * BLOCK * GPURDM_COMPACTION_SCALARS * sizeof(Scalar);

struct Counters {
  const Launch& launch;
  u64* words;

  GPURDM_INLINE u64* shared_sums() const { return shared_memory + COMPACTION_BYTES / 8; }
  GPURDM_INLINE u32* shared_bins() const { return reinterpret_cast<u32*>(shared_sums() + launch.sums); }

  GPURDM_INLINE void clear_shared() {
    for (u32 i = threadIdx.x; i < launch.sums; i += BLOCK) shared_sums()[i] = 0;
    for (u32 i = threadIdx.x; i < launch.shared; i += BLOCK) shared_bins()[i] = 0;
  }

  // Adds the block's sums and bins to the global words.
  GPURDM_INLINE void pass_on_shared() {
    for (u32 i = threadIdx.x; i < launch.sums; i += BLOCK) {
      if (shared_sums()[i] != 0) atomicAdd(words + i, shared_sums()[i]);
    }
    for (u32 i = threadIdx.x; i < launch.shared; i += BLOCK) {
      if (shared_bins()[i] != 0) atomicAdd(words + launch.first_shared + i, u64(shared_bins()[i]));
    }
  }

  // Adds the value that the warp's first thread holds.
  GPURDM_INLINE void add_once_per_warp(u32 word, u64 sum) {
    if (threadIdx.x % 32 != 0 || sum == 0) return;
    if (word < launch.sums) {
      atomicAdd(shared_sums() + word, sum);
    } else {
      atomicAdd(words + word, sum);
    }
  }

  // Adds the values of all the warp's threads, which must all make this call.
  GPURDM_INLINE void add_over_warp(u32 word, u64 value) {
    GPURDM_ROLLED for (int offset = 16; offset > 0; offset /= 2) {
      value += __shfl_down_sync(WHOLE_WARP, value, offset);
    }
    add_once_per_warp(word, value);
  }

  // Adds one thread's value. A shared bin holds only the low 32 bits of its sum, and passes any
  // overflow on to the global word at once.
  GPURDM_INLINE void add(u32 word, u32 value) {
    if (word - launch.first_shared >= launch.shared) {
      atomicAdd(words + word, u64(value));
    } else if (atomicAdd(shared_bins() + (word - launch.first_shared), value) > ~value) {
      atomicAdd(words + word, u64(1) << 32);
    }
  }

  GPURDM_INLINE bool anyone(Mask mask) const { return __ballot_sync(WHOLE_WARP, mask); }

  GPURDM_INLINE void count(u32 word, Mask mask) {
    add_once_per_warp(word, __popc(__ballot_sync(WHOLE_WARP, mask)));
  }

  GPURDM_INLINE void lanes([[maybe_unused]] Mask needed) {
    if constexpr (LANE_COUNTERS > 0) {
      count(LANE_COUNTERS, needed);
      add_once_per_warp(LANE_COUNTERS + 1, 32 * anyone(needed));
    }
  }

  GPURDM_INLINE void bin(u32 first_word, Int index, Mask mask) {
    if (mask) add(first_word + index, 1);
  }

  GPURDM_INLINE void add_units(u32 first_word, Int index, Int units, Mask mask) {
    if (mask && units > 0) add(first_word + index, units);
  }

  GPURDM_INLINE Int claim(Int index, Mask mask) { return mask ? Int(atomicAdd(words + index, u64(1))) : 0; }

  GPURDM_INLINE void score(u32 first_word, Int index, const Weight& weight, Mask mask) {
    if (!mask) return;
    add(first_word + index + 2 * weight.band, weight.units);
    add(first_word + index + 2 * weight.band + 1, weight.units * weight.units);
  }

  GPURDM_INLINE void total(u32 word, int bands, const Weight& weight, Mask mask) {
    GPURDM_ROLLED for (int band = 0; band < bands; ++band) {
      const u64 units = mask && weight.band == band ? weight.units : 0;
      if (!anyone(units != 0)) continue;
      add_over_warp(word + 2 * band, units);
      add_over_warp(word + 2 * band + 1, units * units);
    }
  }

  template <bool WEIGHTED>
  GPURDM_INLINE void powers(u32 word, Int q, Int units, Mask mask) {
    u64 digits[DIGITS];
    power_digits<WEIGHTED>(mask ? q : 0, units, digits);
    GPURDM_UNROLL for (u32 i = 0; i < DIGITS; ++i) {
      // Without weights, the top digit of each power is 0.
      if (WEIGHTED || (i != 1 && i != 4 && i != 8)) add_over_warp(word + i, digits[i]);
    }
  }
};

}  // namespace gpurdm
