// The lane types and their functions under CUDA. Each thread has one particle, so a lane is a plain
// scalar. simd.h and lanes_cpu.h have the same for a CPU, and explain the macros and the functions.
#pragma once
#include "config.h"

#define GPURDM_INLINE __device__ __forceinline__
#define GPURDM_FLAT
#define GPURDM_COLD GPURDM_INLINE
#define GPURDM_HEAVY GPURDM_INLINE
#define GPURDM_ROLLED_ON_CPU GPURDM_UNROLL  // a thread keeps an array in registers only if its indices are constants
#define GPURDM_UNROLL GPURDM_PRAGMA(unroll)
#define GPURDM_UNROLL_STEPS GPURDM_UNROLL  // keeps the variates in registers
#define GPURDM_ROLLED GPURDM_PRAGMA(unroll 1)

namespace gpurdm {

using Real = Scalar;
using Int = int;
using Word = u32;
using Mask = bool;

// Keeps an argument out of template deduction, so that select(mask, x, 0) converts its 0.
template <class T>
struct Same {
  using type = T;
};

GPURDM_INLINE bool any(Mask mask) { return mask; }
GPURDM_INLINE int lanes_in(Mask mask) { return mask; }
GPURDM_INLINE Int minus_one_where(Mask mask) { return -Int(mask); }
GPURDM_INLINE Mask everywhere(bool value) { return value; }
template <class T>
GPURDM_INLINE T select(Mask mask, T yes, typename Same<T>::type no) {
  return mask ? yes : no;
}

GPURDM_INLINE Real to_real(Int i) { return Real(i); }
GPURDM_INLINE Int to_int(Real x) { return Int(x); }
GPURDM_INLINE Int as_int(Word word) { return Int(word); }
GPURDM_INLINE Word as_word(Int i) { return Word(i); }
GPURDM_INLINE Real signed_value(Word word) { return Real(int(word)); }
GPURDM_INLINE Real top_31_bits(Word word) { return Real(int(word >> 1)); }

#if GPURDM_DOUBLE
GPURDM_INLINE Real fma(Real a, Real b, Real c) { return ::fma(a, b, c); }
GPURDM_INLINE Real abs(Real x) { return ::fabs(x); }
GPURDM_INLINE Real min(Real a, Real b) { return ::fmin(a, b); }
GPURDM_INLINE Real max(Real a, Real b) { return ::fmax(a, b); }
GPURDM_INLINE Real sqrt(Real x) { return ::sqrt(x); }
GPURDM_INLINE Real nearest(Real x) { return ::rint(x); }
GPURDM_INLINE Real log(Real x) { return ::log(x); }
GPURDM_INLINE Real exp(Real x) { return ::exp(x); }
GPURDM_INLINE Real random_sin(Real s) { return ::sinpi(0.5 * s); }
GPURDM_INLINE void random_sincos(Real s, Real& sine, Real& cosine) {
  ::sincospi(s, &sine, &cosine);
}
#else
// The hardware's approximations are good to about 2^-21, absolute, on the ranges used here.
GPURDM_INLINE Real fma(Real a, Real b, Real c) { return ::fmaf(a, b, c); }
GPURDM_INLINE Real abs(Real x) { return ::fabsf(x); }
GPURDM_INLINE Real min(Real a, Real b) { return ::fminf(a, b); }
GPURDM_INLINE Real max(Real a, Real b) { return ::fmaxf(a, b); }
GPURDM_INLINE Real sqrt(Real x) { return ::sqrtf(x); }
GPURDM_INLINE Real nearest(Real x) { return ::rintf(x); }
GPURDM_INLINE Real log(Real x) { return __logf(x); }
GPURDM_INLINE Real exp(Real x) { return __expf(x); }
GPURDM_INLINE Real random_sin(Real s) { return __sinf(PI / 2 * s); }
GPURDM_INLINE void random_sincos(Real s, Real& sine, Real& cosine) {
  __sincosf(PI * s, &sine, &cosine);
}
#endif

// Four adjacent numbers of a table, aligned for a vector load. vec4.h gives them names.
struct alignas(4 * sizeof(Scalar)) Vec4 {
  Real field[4];
};

GPURDM_INLINE Real gather(const Scalar* table, Int i) { return table[i]; }
GPURDM_INLINE Vec4 gather_vec4(const Scalar* table, Int i) {
  return reinterpret_cast<const Vec4*>(table)[i];
}

// Loads several vec4s, at fixed offsets from the thread's vec4 number i.
template <int COUNT>
GPURDM_INLINE void gather_vec4s(const Scalar* table, Int i, const i64 (&offsets)[COUNT], Vec4 (&vec4s)[COUNT]) {
  GPURDM_UNROLL for (int n = 0; n < COUNT; ++n) vec4s[n] = gather_vec4(table + 4 * offsets[n], i);
}

// Philox runs directly on the words.
using Operand = u32;
constexpr int OPERAND_GROUPS = 1;
GPURDM_INLINE Operand to_operand(Word word, int) { return word; }
GPURDM_INLINE void from_operand(Operand operand, int, bool, Word& word) { word = operand; }
GPURDM_INLINE void multiply(Operand a, u32 b, Operand& high, Operand& low) {
  const u64 product = u64(a) * b;
  high = u32(product >> 32);
  low = u32(product);
}

}  // namespace gpurdm

#include "series.h"
