// A Gaussian walk in ln z: d ln z = (K' / z - K / z^2) dt + sqrt(2 K dt) r / z, mirrored in ln z
// at the walls. For K = v z the drift vanishes. Wilson and Yee (2007), Eq. 35.
#pragma once

namespace gpurdm {

struct Scheme : NormalPerStep {
  static GPURDM_INLINE void step(const Column& column, Motion& motion, Real dt, const Real* r) {
    Place& at = motion.place;
    const Scalar floor = column.mixing.eddies.ground_clearance, top = floor + column.mixing.depth;
    const Real z = column.height(at) + floor, inverse = 1 / z, k = column.k(at);
    const Real jump = inverse * fma(sqrt(k * (dt + dt)), r[0], (column.slope(at) - k * inverse) * dt);
    Real dz = z * jump * exprel(jump);
    const Real target = z + dz;
    const Real wall = clamp(target, floor, top);
    dz = select(wall == target, dz, wall * wall / max(target, TINY) - z);
    column.reflect(at, dz);
  }
};

}  // namespace gpurdm
