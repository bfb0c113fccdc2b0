// Ermak and Nasstrom (1998), section 3.3. For linear K, the height over the zero of K in units
// of v dt is Gamma(J + 1) with J ~ Poisson(lambda), lambda = K / (v^2 dt). Terms J <= m are drawn
// exactly (Eq. 49), and the rest from a law with the tail's first three moments.
#pragma once

namespace gpurdm {

// Remainder::draw(words, variates) takes Remainder::WORDS words and fills as many variates, the
// first in (0, 1]. Remainder::sample(skewness, variates, -log(first)) has mean 0 and variance 1.
template <class Remainder>
struct GammaMixture {
  static constexpr int M = GPURDM_GAMMA_TERMS;
  static constexpr int WORDS = 1 + (M > Remainder::WORDS ? M : Remainder::WORDS);
  static constexpr int BLOCKS = (WORDS + 3) / 4, STEPS = 1, VARIATES = 1 + M + Remainder::WORDS;
  static constexpr Scalar FAR = Scalar(10.477225575051661);  // lambda^2 > 10 lambda + 5

  // A step takes either the gamma or the remainder, so the two share their words.
  static GPURDM_INLINE void draw(const Word* words, Real* variates) {
    GPURDM_UNROLL for (int i = 0; i <= M; ++i) variates[i] = uniform(words[i]);
    Remainder::draw(words + 1, variates + 1 + M);
  }

  // Coefficients of P(J > m) / P(J = m + 1) in lambda / (m + 2); in lambda they would underflow.
  struct TailTerm {
    static GPURDM_INLINE constexpr double at(int n) {
      double coefficient = 1;
      for (int i = 0; i < n; ++i) coefficient *= double(M + 2) / (M + 2 + i);
      return coefficient;
    }
  };

  // Moments of dz, with mu = v dt: mu (1 + first), 2 K dt + mu^2 (1 + second), and
  // mu (6 K dt + mu^2 (2 + third)). With no gamma terms all three are 0: Eqs. 21-23.
  struct Tail {
    Real first, second, third;
  };

  // From the cumulants of a Poisson law cut off below m + 1. Eqs. 37-44 give the same values
  // as differences of large numbers, which float32 cannot afford.
  static GPURDM_INLINE Tail tail(Real lambda, Real next_term, Real tail_probability) {
    const Mask small = lambda < Scalar(M + 2) / 2;
    const Real sum = series<TailTerm, 0, (DOUBLE ? 2 : 1) * (M + 10)>(lambda * (Scalar(1) / (M + 2)));
    const Real rho = (M + 1) * select(small, Real(1), next_term) / select(small, sum, tail_probability);
    const Real excess = lambda + rho - (M + 1);
    const Real variance = lambda - rho * excess;
    return {rho, rho * (1 - excess), rho * (fma(excess, excess - 3, 2) - variance)};
  }

  static GPURDM_INLINE void step(const Column& column, Motion& motion, Real dt, const Real* r) {
    const Real mu = column.slope(motion.place) * dt, mu2 = mu * mu;
    const Real k_dt = column.k(motion.place) * dt;
    const Mask near = k_dt < FAR * mu2;
    Tail extra = {0, 0, 0};
    // Where K = 0, as for a release at the ground, J is 0 and the law is an exponential.
    Mask exact = near;
    Real lambda = 0, product = r[M > 0];
    if (any(near & (k_dt > 0))) {
      product = 1;
      lambda = select(near, k_dt / mu2, 1);
      Real term = exp(-lambda), cumulative = 0;
      GPURDM_UNROLL for (int j = 0; j < M; ++j) {
        product = select(r[0] > cumulative, product * r[1 + j], product);
        cumulative = cumulative + term;
        term = term * (lambda * (Scalar(1) / (j + 1)));
      }
      // Given J = m, the selector is uniform on that term's interval: it is the last factor.
      product = select(r[0] > cumulative, product * (r[0] - cumulative) / term, product);
      cumulative = cumulative + term;
      exact = near & (r[0] <= cumulative);
      if (any(near ^ exact)) {
        const Tail cut = tail(lambda, term * lambda * (Scalar(1) / (M + 1)), 1 - cumulative);
        extra = {select(near, cut.first, 0), select(near, cut.second, 0), select(near, cut.third, 0)};
      }
    }
    // One log serves both: the gamma variate, or the radius of the remainder's normal.
    const Real gamma = abs(log(select(exact, clamp(product, TINY, 1), r[1 + M])));
    Real dz = mu * (gamma - lambda);
    if (any(!exact)) {
      const Real variance = fma(mu2, 1 + extra.second, k_dt + k_dt), sigma = sqrt(variance);
      // In ratios, because sigma^3 can underflow.
      const Real inverse = 1 / max(sigma, Scalar(1e-18)), ratio = mu * inverse;
      const Real skewness = ratio * fma(ratio * ratio, 2 + extra.third, 6 * k_dt * inverse * inverse);
      const Real sample = Remainder::sample(skewness, r + 1 + M, gamma);
      dz = select(exact, dz, fma(sigma, sample, fma(mu, extra.first, mu)));
    }
    column.reflect(motion.place, dz);
  }
};

}  // namespace gpurdm
