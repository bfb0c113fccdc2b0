// The functions of the lane types on a CPU, with one particle in each SIMD lane. lanes_cuda.h has
// the same functions for CUDA.
#pragma once
#include "simd.h"

namespace gpurdm {

// Returns a b + c. Nothing else is fused, so that every lane and every copy of a formula rounds
// alike.
GPURDM_INLINE Real fma(Real a, const Real& b, const Real& c) {
#if defined(GPURDM_X86) && defined(__FMA__)
  GPURDM_EACH_PART a.part[p] = GPURDM_X86(fmadd)(a.part[p], b.part[p], c.part[p]);
#elif defined(__aarch64__)
  GPURDM_EACH_PART a.part[p] = GPURDM_NEON(vfmaq)(c.part[p], a.part[p], b.part[p]);
#else
  a = a * b + c;
#endif
  return a;
}

GPURDM_INLINE Real abs(const Real& x) {
  return same_bits<Real>(same_bits<Word>(x) & (~Unsigned(0) >> 1));
}

#if defined(GPURDM_X86)
GPURDM_INLINE Real min(Real a, const Real& b) {
  GPURDM_EACH_PART a.part[p] = GPURDM_X86(min)(a.part[p], b.part[p]);
  return a;
}
GPURDM_INLINE Real max(Real a, const Real& b) {
  GPURDM_EACH_PART a.part[p] = GPURDM_X86(max)(a.part[p], b.part[p]);
  return a;
}
#else
// Like the x86 instructions and CUDA's fmin, these give b when a is NaN.
GPURDM_INLINE Real min(const Real& a, const Real& b) { return select(a < b, a, b); }
GPURDM_INLINE Real max(const Real& a, const Real& b) { return select(a > b, a, b); }
#endif

GPURDM_INLINE Real sqrt(Real x) {
#if defined(GPURDM_X86)
  GPURDM_EACH_PART x.part[p] = GPURDM_X86(sqrt)(x.part[p]);
#elif defined(__aarch64__)
  GPURDM_EACH_PART x.part[p] = GPURDM_NEON(vsqrtq)(x.part[p]);
#else
  GPURDM_EACH_PART for (int i = 0; i < WIDTH; ++i) x.part[p][i] = __builtin_sqrt(x.part[p][i]);
#endif
  return x;
}

constexpr int MANTISSA_BITS = DOUBLE ? 52 : 23;
// Adding this leaves the nearest integer in the low bits of the mantissa.
constexpr Scalar ROUNDER = Scalar(3ull << (MANTISSA_BITS - 1));

// Returns the nearest whole number, or the even one at a tie.
GPURDM_INLINE Real nearest(Real x) {
#if defined(__AVX512F__)
  GPURDM_EACH_PART x.part[p] = GPURDM_X86(roundscale)(x.part[p], 0);
#elif defined(__SSE4_1__)
  GPURDM_EACH_PART x.part[p] = GPURDM_X86(round)(x.part[p], 0);
#elif defined(__aarch64__)
  GPURDM_EACH_PART x.part[p] = GPURDM_NEON(vrndnq)(x.part[p]);
#else
  const Real shift = select(x < 0, Real(-ROUNDER / 1.5f), ROUNDER / 1.5f);
  x = select(abs(x) < abs(shift), x + shift - shift, x);
#endif
  return x;
}

#if GPURDM_DOUBLE
// AVX2 cannot convert 64-bit integers. These conversions hold for magnitudes under 2^51.
GPURDM_INLINE Real to_real(const Int& i) {
  return same_bits<Real>(i + same_bits<Int>(Real(ROUNDER))) - ROUNDER;
}
GPURDM_INLINE Int to_int(const Real& whole) {
  return same_bits<Int>(whole + ROUNDER) - same_bits<Int>(Real(ROUNDER));
}
GPURDM_INLINE Real signed_value(const Word& word) {
  return to_real(same_bits<Int>(word ^ 0x80000000u) - 0x80000000ll);
}
#else
GPURDM_INLINE Real to_real(const Int& i) {
  Real x;
  GPURDM_EACH_PART x.part[p] = __builtin_convertvector(i.part[p], RealVector);
  return x;
}
GPURDM_INLINE Int to_int(const Real& whole) {
  Int i;
  GPURDM_EACH_PART i.part[p] = __builtin_convertvector(whole.part[p], IntVector);
  return i;
}
GPURDM_INLINE Real signed_value(const Word& word) { return to_real(same_bits<Int>(word)); }
#endif
GPURDM_INLINE Int as_int(const Word& word) { return same_bits<Int>(word); }
GPURDM_INLINE Word as_word(const Int& i) { return same_bits<Word>(i); }
GPURDM_INLINE Real top_31_bits(const Word& word) { return to_real(same_bits<Int>(word >> 1)); }

// Holds a vector's indices as scalars. Taking an index out of a vector costs as much as loading
// what it points to, so 32-bit indices are taken two at a time.
struct Indices {
  i64 of[WIDTH];

  GPURDM_INLINE Indices(IntVector vector) {
    GPURDM_UNROLL for (int j = 0; j < WIDTH; ++j) {
      const i64 pair = ((WideVector)vector)[DOUBLE ? j : j / 2];
      of[j] = DOUBLE ? pair : j % 2 ? pair >> 32 : int(pair);
    }
  }
};

// Returns table[i] for each lane.
GPURDM_INLINE Real gather(const Scalar* table, const Int& i) {
  Real x = 0;
  GPURDM_EACH_PART {
    const Indices at(i.part[p]);
    GPURDM_UNROLL for (int j = 0; j < WIDTH; ++j) x.part[p][j] = table[at.of[j]];
  }
  return x;
}

// Four adjacent numbers of a table, for each lane. vec4.h gives them names.
struct Vec4 {
  Real field[4];
};

#if defined(__AVX2__) && !GPURDM_DOUBLE
// Loads one vec4 into each quarter of an AVX-512 vector, or each half of an AVX2 one.
GPURDM_INLINE RealVector load_row(const Scalar* const* at, i64 offset) {
  const __m128 first = _mm_loadu_ps(at[0] + offset), second = _mm_loadu_ps(at[1] + offset);
#if defined(__AVX512F__)
  const RealVector row = _mm512_insertf32x4(_mm512_broadcast_f32x4(first), second, 1);
  return _mm512_insertf32x4(_mm512_insertf32x4(row, _mm_loadu_ps(at[2] + offset), 2), _mm_loadu_ps(at[3] + offset), 3);
#else
  return _mm256_set_m128(second, first);
#endif
}

// Turns four rows of vec4s into part p of four fields. Row j holds the vec4s of the lanes j, j
// + 4 and so on.
GPURDM_INLINE void transpose(const RealVector* row, int p, Vec4& vec4) {
  const RealVector a = GPURDM_X86(unpacklo)(row[0], row[1]);
  const RealVector b = GPURDM_X86(unpacklo)(row[2], row[3]);
  const RealVector c = GPURDM_X86(unpackhi)(row[0], row[1]);
  const RealVector d = GPURDM_X86(unpackhi)(row[2], row[3]);
  vec4.field[0].part[p] = GPURDM_X86(shuffle)(a, b, 0x44);
  vec4.field[1].part[p] = GPURDM_X86(shuffle)(a, b, 0xee);
  vec4.field[2].part[p] = GPURDM_X86(shuffle)(c, d, 0x44);
  vec4.field[3].part[p] = GPURDM_X86(shuffle)(c, d, 0xee);
}
#endif

// Returns each lane's vec4 number i. Loading whole vec4s and transposing them beats four
// hardware gathers, which are microcoded on many processors.
GPURDM_INLINE Vec4 gather_vec4(const Scalar* table, const Int& i) {
  Vec4 vec4 = {{0, 0, 0, 0}};
  GPURDM_EACH_PART {
    const Indices indices((i << 2).part[p]);
    const i64* at = indices.of;
#if defined(__AVX2__) && !GPURDM_DOUBLE
    RealVector row[4];
    GPURDM_UNROLL for (int j = 0; j < 4; ++j) {
      const Scalar* lanes[WIDTH / 4];
      GPURDM_UNROLL for (int n = 0; n < WIDTH / 4; ++n) lanes[n] = table + at[4 * n + j];
      row[j] = load_row(lanes, 0);
    }
    transpose(row, p, vec4);
#else
    GPURDM_UNROLL for (int f = 0; f < 4; ++f) {
      GPURDM_UNROLL for (int j = 0; j < WIDTH; ++j) vec4.field[f].part[p][j] = table[at[j] + f];
    }
#endif
  }
  return vec4;
}

// Loads several vec4s for each lane, at fixed offsets from its vec4 number i. Each lane's index
// is read once for all of them, which is far quicker than one gather after another.
template <int COUNT>
GPURDM_INLINE void gather_vec4s(const Scalar* table, const Int& i, const i64 (&offsets)[COUNT], Vec4 (&vec4s)[COUNT]) {
#if defined(__AVX2__) && !GPURDM_DOUBLE
  Unsigned indices[LANES];
  store(i << 2, indices);
  asm("" : "+m"(indices));  // loading an index costs less than taking it out of a vector
  GPURDM_EACH_PART {
    RealVector rows[COUNT][4];
    GPURDM_UNROLL for (int j = 0; j < 4; ++j) {
      const Scalar* lanes[WIDTH / 4];
      GPURDM_UNROLL for (int n = 0; n < WIDTH / 4; ++n) lanes[n] = table + indices[p * WIDTH + 4 * n + j];
      GPURDM_UNROLL for (int n = 0; n < COUNT; ++n) rows[n][j] = load_row(lanes, 4 * offsets[n]);
    }
    GPURDM_UNROLL for (int n = 0; n < COUNT; ++n) transpose(rows[n], p, vec4s[n]);
  }
#else
  GPURDM_UNROLL for (int n = 0; n < COUNT; ++n) vec4s[n] = gather_vec4(table + 4 * offsets[n], i);
#endif
}

// Stores four fields as one vec4 for each lane, with `stride` Scalars from one lane's to the next.
GPURDM_INLINE void store_vec4s(const Real* fields, Scalar* target, i64 stride) {
  GPURDM_EACH_PART {
#if defined(__AVX2__) && !GPURDM_DOUBLE
    const RealVector columns[4] = {fields[0].part[p], fields[1].part[p], fields[2].part[p], fields[3].part[p]};
    Vec4 rows;
    transpose(columns, p, rows);  // which is its own inverse
    GPURDM_UNROLL for (int n = 0; n < WIDTH / 4; ++n) {
      GPURDM_UNROLL for (int j = 0; j < 4; ++j) {
        const RealVector row = rows.field[j].part[p];
        _mm_storeu_ps(target + (p * WIDTH + 4 * n + j) * stride, __m128{row[4 * n], row[4 * n + 1], row[4 * n + 2], row[4 * n + 3]});
      }
    }
#else
    GPURDM_UNROLL for (int j = 0; j < WIDTH; ++j) {
      GPURDM_UNROLL for (int f = 0; f < 4; ++f) target[(p * WIDTH + j) * stride + f] = fields[f].part[p][j];
    }
#endif
  }
}

// Philox runs on two vectors at a time, whose state just fits in the registers.
struct Operand {
  WordVector first, second;

  Operand() = default;
  GPURDM_INLINE Operand(WordVector a, WordVector b) : first(a), second(b) {}
  GPURDM_INLINE Operand(u32 value) { first = second = Unsigned(value) + WordVector{}; }
  friend GPURDM_INLINE Operand operator^(const Operand& a, const Operand& b) {
    return {a.first ^ b.first, a.second ^ b.second};
  }
};
constexpr int OPERAND_GROUPS = PARTS / 2;

GPURDM_INLINE Operand to_operand(const Word& word, int group) {
  return {word.part[2 * group], word.part[2 * group + 1]};
}

// `multiply` may swap lanes, and a second swap undoes the first. A round feeds each half of the
// counter from the other, so words 0 and 1 stay in order and words 2 and 3 stay swapped.
GPURDM_INLINE void from_operand(const Operand& operand, int group, bool swapped, Word& word) {
  word.part[2 * group] = finished_word(operand.first, swapped);
  word.part[2 * group + 1] = finished_word(operand.second, swapped);
}

GPURDM_INLINE void multiply(const Operand& a, u32 b, Operand& high, Operand& low) {
  multiply(a.first, b, high.first, low.first);
  multiply(a.second, b, high.second, low.second);
}

}  // namespace gpurdm

#include "series.h"

namespace gpurdm {

struct AtanhTerm {
  static GPURDM_INLINE constexpr double at(int n) { return 2.0 / (2 * n + 1); }
};

// Returns ln x for a positive normal x. With x = 2^n (1 + f), and 1 + f between sqrt(1/2) and
// sqrt(2), ln x = n ln 2 + ln(1 + f). In float64, ln(1 + f) is the series of 2 atanh(f / (f + 2)).
GPURDM_INLINE Real log(const Real& x) {
  const Word root_half = same_bits<Word>(Real(Scalar(0.70710678118654752)));
  const Word one = same_bits<Word>(Real(1));
  const Word bits = same_bits<Word>(x) + (one - root_half);
  const Real n = to_real(same_bits<Int>((bits >> MANTISSA_BITS) - (one >> MANTISSA_BITS)));
  const Real f = same_bits<Real>((bits & ((Unsigned(1) << MANTISSA_BITS) - 1)) + root_half) - 1;
  if constexpr (DOUBLE) {
    const Real s = f / (f + 2);
    return fma(n, LN2, s * series<AtanhTerm, 0, 10>(s * s));
  } else {
    // A minimax fit, in even and odd halves to shorten the dependency chain.
    const Real square = f * f;
    const Real even = horner(square, -0.499999831f, -0.250025835f, -0.165517936f, -0.144268426f);
    const Real odd = horner(square, 0.333339333f, 0.199634761f, 0.148836995f, 0.0897943483f);
    return fma(fma(odd, f, even), square, fma(n, LN2, f));
  }
}

// Returns e^x for |x| < 80, as 2^n e^r with r = x - n ln 2 and n the whole number nearest x / ln 2.
GPURDM_INLINE Real exp(const Real& x) {
  const Real n = nearest(x * (1 / LN2));
  const Real rest = fma(n, -LN2, x);
  const Real power = fma(rest, small_exprel(rest), 1);
  return same_bits<Real>(same_bits<Word>(power) + (same_bits<Word>(to_int(n)) << MANTISSA_BITS));
}

// Return sin(pi s / 2), and the sine and cosine of pi s, for |s| <= 1. They serve random angles.
GPURDM_INLINE Real random_sin(const Real& s) { return quarter_sin(s); }
GPURDM_INLINE void random_sincos(const Real& s, Real& sine, Real& cosine) {
  const Real half_sine = quarter_sin(s), twice = half_sine + half_sine;
  sine = twice * quarter_cos(s);
  cosine = fma(-twice, half_sine, 1);
}

}  // namespace gpurdm

// All the code after this header is inlined too, and lambdas are marked GPURDM_FLAT for that. GCC
// does it by the entry point's `flatten` instead, because it would optimise a function that is
// always inlined again at each level of nesting.
#if defined(__clang__)
#define GPURDM_FLAT __attribute__((always_inline))
#else
#define GPURDM_FLAT
#undef GPURDM_INLINE
#define GPURDM_INLINE inline
#endif
