// The usual random walk: dz = K' dt + sqrt(2 K dt) r. Ermak and Nasstrom (1998), Eqs. 5-6.
#pragma once

namespace gpurdm {

struct Scheme : NormalPerStep {
  static GPURDM_INLINE void step(const Column& column, Motion& motion, Real dt, const Real* r) {
    Place& at = motion.place;
    column.reflect(at, fma(sqrt(column.k(at) * (dt + dt)), r[0], column.slope(at) * dt));
  }
};

}  // namespace gpurdm
