// The CPU entry point. One call does one range of particles on the calling thread.
#include "lanes_cpu.h"
#include "walk.h"

#if defined(_WIN32)
#define GPURDM_EXPORT extern "C" __declspec(dllexport)
#else
#define GPURDM_EXPORT extern "C" __attribute__((visibility("default")))
#endif

namespace gpurdm {

struct Tallies {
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

  GPURDM_INLINE void total(u32 word, const Weight& weight, const Mask& mask) {
    if (any(mask)) score(word, 0, weight, mask);
  }

  template <bool WEIGHTED>
  GPURDM_COLD void powers(u32 word, const Int& q, const Int& units, const Mask& mask) {
    Signed quanta[LANES], weights[LANES];
    store(select(mask, q, 0), quanta);
    store(units, weights);
    u64 sums[LIMBS] = {};
    for (int lane = 0; lane < LANES; ++lane) {
      u64 limbs[LIMBS];
      power_limbs<WEIGHTED>(u32(quanta[lane]), u32(weights[lane]), limbs);
      GPURDM_UNROLL for (u32 i = 0; i < LIMBS; ++i) sums[i] += limbs[i];
    }
    GPURDM_UNROLL for (u32 i = 0; i < LIMBS; ++i) words[word + i] += sums[i];
  }

  GPURDM_INLINE bool anyone(const Mask& mask) const { return any(mask); }
};

// Packs start at multiples of LANES, so a particle's lane never depends on how a run is cut.
// Calls body(stream, place of lane 0 in the range, which lanes lie in the range).
template <class Body>
GPURDM_INLINE void for_packs(const Params& params, Body&& body) {
  Signed numbers[LANES];
  for (int lane = 0; lane < LANES; ++lane) numbers[lane] = lane;
  const Int lanes = load<Int>(numbers);
  const int count = params.count;
  for (int at = -int(params.first % LANES); at < count; at += LANES) {
    const u64 number = params.first + at;
    const Stream stream = {params, same_bits<Word>(lanes) + u32(number), u32(number >> 32)};
    body(stream, at, (lanes + at >= 0) & (lanes + at < count));
  }
}

}  // namespace gpurdm

GPURDM_EXPORT int gpurdm_lanes() { return gpurdm::LANES; }

GPURDM_EXPORT __attribute__((flatten)) void gpurdm_launch(
    const gpurdm::Params* given, [[maybe_unused]] const gpurdm::Scalar* __restrict tables,
    [[maybe_unused]] const gpurdm::Segment* __restrict segments, void* __restrict results) {
  using namespace gpurdm;
  const Params params = *given;
  for_packs(params, [&](const Stream& stream, [[maybe_unused]] int at, const Mask& counted) {
#if GPURDM_TASK == GPURDM_PHILOX
    Word words[4];
    stream.digest(words);
    for (int lane = 0; lane < LANES; ++lane) {
      for (int i = 0; i < 4 && counted[lane]; ++i) {
        static_cast<u32*>(results)[4 * (at + lane) + i] = u32(words[i][lane]);
      }
    }
#elif GPURDM_TASK == GPURDM_ADVANCE
    Scalar* heights = static_cast<Scalar*>(results);
    Scalar partial[LANES];
    const bool whole = !any(!counted);
    for (int lane = 0; !whole && lane < LANES; ++lane) {
      partial[lane] = counted[lane] ? heights[at + lane] : params.floor;
    }
    Scalar* pack = whole ? heights + at : partial;
    store(advance(stream, tables, load<Real>(pack)), pack);
    for (int lane = 0; !whole && lane < LANES; ++lane) {
      if (counted[lane]) heights[at + lane] = partial[lane];
    }
#else
    Tallies tallies = {static_cast<u64*>(results)};
    Particle particle = {};
    walk(stream, tables, segments, particle, counted, tallies);
#endif
  });
}
