// The CUDA entry point: one particle per thread, in a grid-stride loop.
#include "lanes_cuda.h"
#include "walk.h"

namespace gpurdm {

constexpr u32 WHOLE_WARP = 0xffffffff;
constexpr int PARKING_SCALARS = 32;  // the room that the host allows for each Particle
static_assert(sizeof(Particle) <= PARKING_SCALARS * sizeof(Scalar));

struct Tallies {
  const Params& params;
  u64* words;
  u32* shared_bins;

  GPURDM_INLINE void add_once_per_warp(u32 word, u64 sum) {
    if (threadIdx.x % 32 == 0 && sum != 0) atomicAdd(words + word, sum);
  }

  GPURDM_INLINE void add_over_warp(u32 word, u64 value) {
    GPURDM_ROLLED for (int gap = 16; gap > 0; gap /= 2) {
      value += __shfl_down_sync(WHOLE_WARP, value, gap);
    }
    add_once_per_warp(word, value);
  }

  // A shared word holds the low half of the sum, and passes its overflow on at once.
  GPURDM_INLINE void add(u32 word, u32 value) {
    if (word - params.histogram >= params.shared_bins) {
      atomicAdd(words + word, u64(value));
    } else if (atomicAdd(shared_bins + (word - params.histogram), value) > ~value) {
      atomicAdd(words + word, u64(1) << 32);
    }
  }

  GPURDM_INLINE bool anyone(Mask mask) const { return __ballot_sync(WHOLE_WARP, mask); }

  GPURDM_INLINE void count(u32 word, Mask mask) {
    add_once_per_warp(word, __popc(__ballot_sync(WHOLE_WARP, mask)));
  }

  GPURDM_INLINE void bin(u32 first_word, Int index, Mask mask) {
    if (mask) add(first_word + index, 1);
  }

  GPURDM_INLINE void score(u32 first_word, Int index, const Weight& weight, Mask mask) {
    if (!mask) return;
    add(first_word + index + 2 * weight.band, weight.units);
    add(first_word + index + 2 * weight.band + 1, weight.units * weight.units);
  }

  GPURDM_INLINE void total(u32 word, const Weight& weight, Mask mask) {
    GPURDM_ROLLED for (int band = 0; band < params.bands; ++band) {
      const u64 units = mask && weight.band == band ? weight.units : 0;
      if (!anyone(units != 0)) continue;
      add_over_warp(word + 2 * band, units);
      add_over_warp(word + 2 * band + 1, units * units);
    }
  }

  template <bool WEIGHTED>
  GPURDM_INLINE void powers(u32 word, Int q, Int units, Mask mask) {
    u64 limbs[LIMBS];
    power_limbs<WEIGHTED>(mask ? q : 0, units, limbs);
    GPURDM_UNROLL for (u32 i = 0; i < LIMBS; ++i) {
      if (WEIGHTED || (i != 1 && i != 4 && i != 8)) add_over_warp(word + i, limbs[i]);
    }
  }
};

}  // namespace gpurdm

// `parked` holds the particles between launches when one launch cannot take all the segments.
extern "C" __global__ void gpurdm_launch(const gpurdm::Params params,
                                         const gpurdm::Scalar* __restrict__ tables,
                                         const gpurdm::Segment* __restrict__ segments,
                                         void* results, gpurdm::Particle* parked) {
  using namespace gpurdm;
#if GPURDM_TASK == GPURDM_WALK
  extern __shared__ u32 shared_bins[];
  Tallies tallies = {params, static_cast<u64*>(results), shared_bins};
  for (u32 i = threadIdx.x; i < params.shared_bins; i += blockDim.x) shared_bins[i] = 0;
  __syncthreads();
#endif

  // Whole blocks go round together, so that warp reductions have every lane.
  for (u32 base = blockIdx.x * blockDim.x; base < params.count; base += gridDim.x * blockDim.x) {
    const u32 at = base + threadIdx.x;
    const bool counted = at < params.count;
    const u64 number = params.first + at;
    const Stream stream = {params, u32(number), u32(number >> 32)};
#if GPURDM_TASK == GPURDM_PHILOX
    if (counted) {
      Word words[4];
      stream.digest(words);
      for (int i = 0; i < 4; ++i) static_cast<u32*>(results)[4 * u64(at) + i] = words[i];
    }
#elif GPURDM_TASK == GPURDM_ADVANCE
    Scalar* heights = static_cast<Scalar*>(results);
    if (counted) heights[at] = advance(stream, tables, heights[at]);
#else
    Particle particle = {};
    if (params.first_segment > 0 && counted) particle = parked[at];
    walk(stream, tables, segments, particle, counted, tallies);
    if (params.end_segment < params.segment_count && counted) parked[at] = particle;
#endif
  }

#if GPURDM_TASK == GPURDM_WALK
  __syncthreads();
  for (u32 i = threadIdx.x; i < params.shared_bins; i += blockDim.x) {
    if (shared_bins[i] != 0) atomicAdd(tallies.words + params.histogram + i, u64(shared_bins[i]));
  }
#endif
}
