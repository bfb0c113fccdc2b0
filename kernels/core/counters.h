// The tallies of a launch. Every tally is an integer, so sums do not depend on their order.
//
// Each platform defines a struct Counters over an array of 64-bit words, with these methods. They
// leave out the lanes that are not in `mask`.
//
//   count(word, mask)                       adds the number of lanes to one word
//   bin(first_word, index, mask)            adds 1 to the word at each lane's own index
//   add_units(first_word, index, units, mask)  adds a whole number to the word at each lane's own index
//   claim(index, mask)                      adds 1 to the word at each lane's index, and returns what it held
//   total(word, bands, weight, mask)        adds each weight and its square to its band's two words
//   score(first_word, index, weight, mask)  does the same, from each lane's own index on
//   powers(word, q, units, mask)            adds power_digits(q, units) to DIGITS words
//   lanes(mask)                             counts the lanes at work, for the benchmark
//   anyone(mask)                            returns whether any lane of the pack or warp is in it
#pragma once
#include "launch.h"
#include "numerics.h"

namespace gpurdm {

constexpr int BAND_BITS = 12, UNIT_BITS = 15;
constexpr u32 DIGITS = 9;  // the words that hold the sums of a position's three powers

// A particle's weight is units x 2^-(UNIT_BITS + band x BAND_BITS). Each band has sums of its own,
// so a weak source or old material is counted as finely as the rest.
struct Weight {
  Int band, units;
};

// Returns a weight of at most 1, given its natural logarithm, in one of `bands` bands. The uniform
// variate `dither` rounds the units up or down at random, which leaves no bias.
GPURDM_COLD Weight weigh(int bands, Real logarithm, Real dither) {
  const Real depth = max(logarithm * (-1 / (BAND_BITS * LN2)), 0);
  const Real band = min(whole_part(depth), Scalar(bands - 1));
  const Real exact = exp(max((band - depth) * (BAND_BITS * LN2), -40)) * (1 << UNIT_BITS);
  const Real below = whole_part(exact);
  const Mask up = exact - below > dither + Scalar(1) / (1 << 17);
  return {to_int(band), to_int(select(up, below + 1, below))};
}

// Writes units x (q, q^2, q^3), for a quantised position q, as 2, 3 and 4 digits of 32 bits, the
// lowest first. Each digit has a 64-bit word, so 2^32 particles can be summed without overflow.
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
