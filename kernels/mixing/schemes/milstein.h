// dz = K' dt (r^2 + 1) / 2 + sqrt(2 K dt) r. Milstein (1975).
#pragma once

namespace gpurdm {

struct Scheme : NormalPerStep {
  static GPURDM_INLINE void step(const Column& column, Motion& motion, Real dt, const Real* r) {
    Place& at = motion.place;
    const Real drift = column.slope(at) * (0.5f * dt) * fma(r[0], r[0], 1);
    column.reflect(at, fma(sqrt(column.k(at) * (dt + dt)), r[0], drift));
  }
};

}  // namespace gpurdm
