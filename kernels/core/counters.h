// Every tally is an integer, so sums do not depend on their order.
//
// Each platform's Counters provides
//   count(word, mask)                       adds the number of lanes in mask
//   bin(first_word, index, mask)            adds one to a word per lane
//   total(word, bands, weight, mask)        adds each weight and its square, in its band
//   score(first_word, index, weight, mask)  the same, from a word per lane
//   powers(word, q, units, mask)            adds power_digits(q, units)
//   lanes(mask)                             notes the lanes that a turn of uneven work needs
//   anyone(mask)                            whether it holds for a lane that counts with this one
#pragma once
#include "launch.h"
#include "numerics.h"

namespace gpurdm {

constexpr int BAND_BITS = 12, UNIT_BITS = 15;
constexpr u32 DIGITS = 9;  // of the three powers of a position

// A weight of units x 2^-(UNIT_BITS + band x BAND_BITS). Each band has sums of its own, so a weak
// source or old material is counted as finely as the rest. Rounding at random leaves no bias.
struct Weight {
  Int band, units;
};

GPURDM_COLD Weight weigh(int bands, Real logarithm, Real dither) {
  const Real depth = max(logarithm * (-1 / (BAND_BITS * LN2)), 0);
  const Real band = min(whole_part(depth), Scalar(bands - 1));
  const Real exact = exp(max((band - depth) * (BAND_BITS * LN2), -40)) * (1 << UNIT_BITS);
  const Real below = whole_part(exact);
  const Mask up = exact - below > dither + Scalar(1) / (1 << 17);
  return {to_int(band), to_int(select(up, below + 1, below))};
}

// units x (q, q^2, q^3) in 2, 3 and 4 digits of 32 bits, low first: 2^32 of them can be summed
// without overflow.
template <bool WEIGHTED>
GPURDM_INLINE void power_digits(u32 q, u32 units, u64* digits) {
  constexpr u64 LOW = 0xffffffff;
  const u64 square = u64(q) * q, low = (square & LOW) * q, high = (square >> 32) * q + (low >> 32);
  const u64 plain[DIGITS] = {q, 0, square & LOW, square >> 32, 0, low & LOW, high & LOW, high >> 32, 0};
  u64 carry = 0;
  GPURDM_UNROLL for (u32 i = 0; i < DIGITS; ++i) {
    const u64 product = WEIGHTED ? plain[i] * units + carry : plain[i];
    digits[i] = WEIGHTED ? product & LOW : product;
    carry = product >> 32;
  }
}

}  // namespace gpurdm
