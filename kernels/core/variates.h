// Random words to variates.
#pragma once

namespace gpurdm {

constexpr Scalar TWO_TO_MINUS_31 = Scalar(1) / 2147483648u;

// From 2^-32 to 1 - 2^-32; float32 rounds the top end to 1. Never 0.
GPURDM_INLINE Real uniform(Word word) {
  return fma(top_31_bits(word), TWO_TO_MINUS_31, TWO_TO_MINUS_31 / 2);
}

// Symmetric on (-1, 1); float32 rounds the ends to -1 and 1. Never 0.
GPURDM_INLINE Real centred_uniform(Word word) {
  return fma(signed_value(word), TWO_TO_MINUS_31, TWO_TO_MINUS_31 / 2);
}

// From 0 to 22.2. An approximate log can be just positive near 1, hence abs and not a minus.
GPURDM_INLINE Real exponential(Word word) { return abs(log(uniform(word))); }

// The cosine of a uniform angle, which has the law of sin(pi s / 2).
GPURDM_INLINE Real projected_direction(Word word) { return random_sin(centred_uniform(word)); }

// Box and Muller (1958); at most 6.7 in magnitude.
GPURDM_INLINE void normal_pair(const Word* words, Real* normals) {
  const Real radius = sqrt(2 * exponential(words[0]));
  Real sine, cosine;
  random_sincos(centred_uniform(words[1]), sine, cosine);
  normals[0] = radius * cosine;
  normals[1] = radius * sine;
}

// The draws of a scheme that takes one standard normal per step.
struct NormalPerStep {
  static constexpr int BLOCKS = 1, STEPS = 4, VARIATES = 1;

  static GPURDM_INLINE void draw(const Word* words, Real* variates) {
    normal_pair(words, variates);
    normal_pair(words + 2, variates + 2);
  }
};

}  // namespace gpurdm
