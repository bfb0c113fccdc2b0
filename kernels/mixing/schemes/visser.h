// dz = K' dt + R sqrt(6 K(z + K' dt / 2) dt), with R uniform on (-1, 1). Visser (1997).
#pragma once

namespace gpurdm {

struct Scheme {
  static constexpr int BLOCKS = 1, STEPS = 4, VARIATES = 1;

  static GPURDM_INLINE void draw(const Word* words, Real* variates) {
    GPURDM_UNROLL for (int i = 0; i < STEPS; ++i) variates[i] = centred_uniform(words[i]);
  }

  static GPURDM_INLINE void step(const Column& column, Motion& motion, Real dt, const Real* r) {
    const Real drift = column.slope(motion.place) * dt;
    Place midway = motion.place;
    column.reflect(midway, 0.5f * drift);
    column.reflect(motion.place, fma(sqrt(column.k(midway) * (6 * dt)), r[0], drift));
  }
};

}  // namespace gpurdm
