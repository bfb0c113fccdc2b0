// The lane types on a CPU: packs of SIMD vectors with the syntax of scalars, built on the vector
// extensions of GCC and Clang. No C++ library is used, so that `zig c++ -nostdlib` can build them.
#pragma once
#include "config.h"

#if defined(__AVX2__) && !defined(__clang__) && __GNUC__ <= 14
// GCC spends most of a build parsing the rest of immintrin.h.
#define _IMMINTRIN_H_INCLUDED
// GCC 12 warns of the undefined vectors in its own AVX-512 header.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#include <smmintrin.h>
#include <avxintrin.h>
#include <avx2intrin.h>
#include <fmaintrin.h>
#if defined(__AVX512F__)
#include <avx512fintrin.h>
#endif
#pragma GCC diagnostic pop
#elif defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define GPURDM_INLINE inline __attribute__((always_inline))
#define GPURDM_COLD inline __attribute__((noinline, flatten))  // one copy, which compiles far sooner
#define GPURDM_ROLLED_ON_CPU GPURDM_ROLLED  // marks a short loop with a large body, which CUDA unrolls
#define GPURDM_UNROLL GPURDM_PRAGMA(GCC unroll 32)
#define GPURDM_ROLLED GPURDM_PRAGMA(GCC unroll 1)
// A pack has several vectors, or parts, whose independent work hides the latency of square roots
// and polynomials. GPURDM_LONG_STEP marks a kernel whose step has much code. That has too much
// state for four parts, its lanes wait for the slowest, and unrolled copies of it only cost compile
// time.
#if GPURDM_LONG_STEP
#define GPURDM_PARTS 2
#define GPURDM_HEAVY GPURDM_COLD  // marks a large function, whose call costs little beside long steps
#define GPURDM_UNROLL_STEPS GPURDM_ROLLED
#else
#define GPURDM_PARTS 4
#define GPURDM_HEAVY GPURDM_INLINE
#define GPURDM_UNROLL_STEPS GPURDM_UNROLL
#endif
#define GPURDM_EACH_PART GPURDM_UNROLL for (int p = 0; p < PARTS; ++p)

namespace gpurdm {

#if defined(__AVX512F__)
constexpr int VECTOR_BYTES = 64;
#elif defined(__AVX2__)
constexpr int VECTOR_BYTES = 32;
#else
constexpr int VECTOR_BYTES = 16;
#endif

// A vector has WIDTH lanes, and a pack has PARTS vectors. The lane benchmark makes a pack a warp wide.
constexpr int WIDTH = VECTOR_BYTES / sizeof(Scalar);
constexpr int PARTS = LANE_COUNTERS ? 32 / WIDTH : GPURDM_PARTS;
constexpr int LANES = PARTS * WIDTH;

// Integers are as wide as Scalar, so that one mask type serves every comparison.
#if GPURDM_DOUBLE
using Signed = long long;
using Unsigned = u64;
#else
using Signed = int;
using Unsigned = u32;
#endif

typedef Scalar RealVector __attribute__((vector_size(VECTOR_BYTES)));
typedef Signed IntVector __attribute__((vector_size(VECTOR_BYTES)));
typedef Unsigned WordVector __attribute__((vector_size(VECTOR_BYTES)));
typedef u64 WideVector __attribute__((vector_size(VECTOR_BYTES)));

#define GPURDM_LANEWISE(Result, Operand, op)                                    \
  friend GPURDM_INLINE Result operator op(const Operand& a, const Operand& b) { \
    Result result;                                                              \
    GPURDM_EACH_PART result.part[p] = a.part[p] op b.part[p];                   \
    return result;                                                              \
  }

// GCC would copy a struct in halves, and reloading them whole stalls the processor.
#define GPURDM_COPIES(Pack)                                                       \
  Pack() = default;                                                               \
  GPURDM_INLINE Pack(const Pack& other) { *this = other; }                        \
  GPURDM_INLINE Pack& operator=(const Pack& other) {                              \
    GPURDM_EACH_PART part[p] = other.part[p];                                     \
    return *this;                                                                 \
  }

// A bool for each lane, held as all ones or all zeros.
struct Mask {
  IntVector part[PARTS];

  GPURDM_COPIES(Mask)
  GPURDM_INLINE bool operator[](int lane) const { return part[lane / WIDTH][lane % WIDTH]; }
  GPURDM_LANEWISE(Mask, Mask, &)
  GPURDM_LANEWISE(Mask, Mask, |)
  GPURDM_LANEWISE(Mask, Mask, ^)
  friend GPURDM_INLINE Mask operator!(const Mask& a) {
    Mask result;
    GPURDM_EACH_PART result.part[p] = ~a.part[p];
    return result;
  }
};

// A number of type T for each lane. A scalar converts to it by going into every lane.
template <class T, class Vector>
struct Lanes {
  using Self = Lanes;
  Vector part[PARTS];

  GPURDM_COPIES(Lanes)
  GPURDM_INLINE Lanes(T value) { GPURDM_EACH_PART part[p] = value - Vector{}; }
  GPURDM_INLINE T operator[](int lane) const { return part[lane / WIDTH][lane % WIDTH]; }

  GPURDM_LANEWISE(Lanes, Lanes, +)
  GPURDM_LANEWISE(Lanes, Lanes, -)
  GPURDM_LANEWISE(Lanes, Lanes, *)
  GPURDM_LANEWISE(Lanes, Lanes, /)
  GPURDM_LANEWISE(Lanes, Lanes, &)
  GPURDM_LANEWISE(Lanes, Lanes, ^)
  GPURDM_LANEWISE(Mask, Lanes, <)
  GPURDM_LANEWISE(Mask, Lanes, <=)
  GPURDM_LANEWISE(Mask, Lanes, >)
  GPURDM_LANEWISE(Mask, Lanes, >=)
  GPURDM_LANEWISE(Mask, Lanes, ==)
  friend GPURDM_INLINE Lanes operator-(const Lanes& a) {
    Lanes result;
    GPURDM_EACH_PART result.part[p] = -a.part[p];
    return result;
  }
  friend GPURDM_INLINE Lanes operator>>(const Lanes& a, int bits) {
    Lanes result;
    GPURDM_EACH_PART result.part[p] = a.part[p] >> bits;
    return result;
  }
  friend GPURDM_INLINE Lanes operator<<(const Lanes& a, int bits) {
    Lanes result;
    GPURDM_EACH_PART result.part[p] = a.part[p] << bits;
    return result;
  }
};

using Real = Lanes<Scalar, RealVector>;
using Int = Lanes<Signed, IntVector>;
using Word = Lanes<Unsigned, WordVector>;

// Returns the same bits as another lane type.
template <class To, class From>
GPURDM_INLINE To same_bits(const From& from) {
  To to;
  GPURDM_EACH_PART to.part[p] = (__typeof__(to.part[0]))from.part[p];
  return to;
}

// Loads and stores use this type. GCC splits a memcpy into halves, and reloading them whole stalls
// the processor.
typedef Unsigned Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(4), may_alias));

template <class Pack, class T>
GPURDM_INLINE Pack load(const T* values) {
  Pack pack;
  GPURDM_EACH_PART pack.part[p] = (__typeof__(pack.part[0]))((const Unaligned*)values)[p];
  return pack;
}

template <class Pack, class T>
GPURDM_INLINE void store(const Pack& pack, T* values) {
  GPURDM_EACH_PART ((Unaligned*)values)[p] = (Unaligned)pack.part[p];
}

// The x86 intrinsic of this width and precision: GPURDM_X86(sqrt) is _mm256_sqrt_ps, say.
#define GPURDM_JOIN(prefix, name, suffix) prefix##name##suffix
#define GPURDM_INTRINSIC(prefix, name, suffix) GPURDM_JOIN(prefix, name, suffix)
#if GPURDM_DOUBLE
#define GPURDM_X86_SUFFIX _pd
#define GPURDM_NEON(name) name##_f64
#else
#define GPURDM_X86_SUFFIX _ps
#define GPURDM_NEON(name) name##_f32
#endif
#if defined(__AVX512F__)
#define GPURDM_X86(name) GPURDM_INTRINSIC(_mm512_, name, GPURDM_X86_SUFFIX)
#elif defined(__AVX2__)
#define GPURDM_X86(name) GPURDM_INTRINSIC(_mm256_, name, GPURDM_X86_SUFFIX)
#elif defined(__SSE2__)
#define GPURDM_X86(name) GPURDM_INTRINSIC(_mm_, name, GPURDM_X86_SUFFIX)
#endif

// Returns mask ? yes : no, lane by lane.
template <class Pack>
GPURDM_INLINE Pack select(const Mask& mask, const Pack& yes, const typename Pack::Self& no) {
  Pack result;
#if defined(__AVX2__) && !defined(__AVX512F__)
  GPURDM_EACH_PART result.part[p] = (__typeof__(result.part[0]))GPURDM_X86(blendv)(
      (RealVector)no.part[p], (RealVector)yes.part[p], (RealVector)mask.part[p]);
#else
  GPURDM_EACH_PART result.part[p] = mask.part[p] ? yes.part[p] : no.part[p];
#endif
  return result;
}

GPURDM_INLINE Int minus_one_where(const Mask& mask) { return same_bits<Int>(mask); }

GPURDM_INLINE Mask everywhere(bool value) { return same_bits<Mask>(Int(-Signed(value))); }

// Returns whether a mask holds for any lane of the pack.
GPURDM_INLINE bool any(const Mask& mask) {
  IntVector merged = {};
  GPURDM_EACH_PART merged |= mask.part[p];
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask((__m512i)merged, (__m512i)merged);
#elif defined(__SSE2__)
  return GPURDM_X86(movemask)((RealVector)merged);
#elif defined(__aarch64__)
  return vmaxvq_u32((uint32x4_t)merged);
#else
  Signed found = 0;
  for (int lane = 0; lane < WIDTH; ++lane) found |= merged[lane];
  return found;
#endif
}

// Returns the number of lanes in a mask.
GPURDM_INLINE int lanes_in(const Mask& mask) {
  IntVector sum = {};
  GPURDM_EACH_PART sum -= mask.part[p];
  Signed found = 0;
  for (int lane = 0; lane < WIDTH; ++lane) found += sum[lane];
  return int(found);
}

// Returns 0, 1, 2 and so on, across the lanes.
GPURDM_INLINE Int lane_numbers() {
  Int numbers;
  GPURDM_EACH_PART GPURDM_UNROLL for (int i = 0; i < WIDTH; ++i) numbers.part[p][i] = p * WIDTH + i;
  return numbers;
}

// Returns the full products of b and the low 32 bits of each 64-bit lane.
GPURDM_INLINE WideVector widening_product(WideVector a, u32 b) {
#if defined(__AVX512F__)
  return (WideVector)_mm512_mul_epu32((__m512i)a, _mm512_set1_epi64(b));
#elif defined(__AVX2__)
  return (WideVector)_mm256_mul_epu32((__m256i)a, _mm256_set1_epi64x(b));
#elif defined(__SSE2__)
  return (WideVector)_mm_mul_epu32((__m128i)a, _mm_set1_epi64x(b));
#elif defined(__aarch64__)
  return (WideVector)vmull_n_u32(vmovn_u64((uint64x2_t)a), b);
#else
  return (a & 0xffffffff) * b;
#endif
}

// Gives the high and low words of each lane's product, for Philox. In 64-bit lanes the upper halves
// hold rubbish, which the multiply ignores. On x86 the middle two of every four 32-bit lanes come
// back swapped, which saves two instructions in six.
GPURDM_INLINE void multiply(WordVector a, u32 b, WordVector& high, WordVector& low) {
#if GPURDM_DOUBLE
  low = widening_product(a, b);
  high = low >> 32;
#elif defined(GPURDM_X86)
  const RealVector even = (RealVector)widening_product((WideVector)a, b);
  const RealVector odd = (RealVector)widening_product((WideVector)a >> 32, b);
  high = (WordVector)GPURDM_X86(shuffle)(even, odd, 0xdd);
  low = (WordVector)GPURDM_X86(shuffle)(even, odd, 0x88);
#elif defined(__aarch64__)
  high = vuzp2q_u32((uint32x4_t)vmull_n_u32(vget_low_u32(a), b), (uint32x4_t)vmull_high_n_u32(a, b));
  low = a * b;
#else
  for (int i = 0; i < WIDTH; ++i) high[i] = u64(a[i]) * b >> 32;
  low = a * b;
#endif
}

// Returns a word of Philox's output, without the rubbish or the swap that `multiply` left in it.
GPURDM_INLINE WordVector finished_word(WordVector word, [[maybe_unused]] bool swapped) {
#if GPURDM_DOUBLE
  return word & 0xffffffff;
#elif defined(GPURDM_X86)
  return swapped ? (WordVector)GPURDM_X86(shuffle)((RealVector)word, (RealVector)word, 0xd8) : word;
#else
  return word;
#endif
}

}  // namespace gpurdm
