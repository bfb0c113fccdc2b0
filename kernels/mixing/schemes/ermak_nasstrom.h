// The gamma mixture with a transformed Gaussian for its remainder:
// x = (a / b) (exp(b r) - exp(b^2 / 2)). Ermak and Nasstrom (1998), Eqs. 42, 47 and 48.
#pragma once
#include "gamma_mixture.h"

namespace gpurdm {

struct TransformedGaussian {
  static constexpr int UNIFORMS = GPURDM_TERMS;  // 0: r is Gaussian; else their footnote's sum
  static constexpr int WORDS = UNIFORMS ? UNIFORMS : 2;

  static GPURDM_INLINE void draw(const Word* words, Real* variates) {
    variates[0] = uniform(words[0]);
    GPURDM_UNROLL for (int i = 1; i < WORDS; ++i) variates[i] = centred_uniform(words[i]);
  }

  static GPURDM_INLINE Real symmetric(const Real* r, Real exponential) {
    if constexpr (UNIFORMS == 0) return sqrt(exponential + exponential) * random_sin(r[1]);
    Real sum = fma(r[0], 2, -1);
    GPURDM_UNROLL for (int i = 1; i < WORDS; ++i) sum = sum + r[i];
    return sum * sqrt(Real(Scalar(3) / WORDS));
  }

  static GPURDM_INLINE Real sample(Real skewness, const Real* r, Real exponential) {
    // The appendix's fit for b. It is odd, so a negative skewness mirrors the law.
    const Real b = skewness * horner(skewness * skewness, Scalar(1) / 3, Scalar(-0.02124555359),
                                     Scalar(0.002368933581), Scalar(-0.000165946201));
    // b / sqrt(exp(b^2) - 1), which gives unit variance.
    const Real scale = horner(b * b, 1, Scalar(-0.25), Scalar(1) / 96, Scalar(1) / 384,
                              Scalar(-1) / 10240, Scalar(-19) / 368640);
    const Real shifted = symmetric(r, exponential) - 0.5f * b;
    return scale * shifted * exprel(b * shifted);
  }
};

struct Scheme : GammaMixture<TransformedGaussian> {};

}  // namespace gpurdm
