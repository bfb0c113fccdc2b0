// The well-mixed first-order model for constant sigma_w: dW = -W dt / T_L + sqrt(2 dt / T_L) r
// and dz = sigma_w W dt. Thomson (1987); Wilson and Yee (2007), Eqs. 10-11.
#pragma once

namespace gpurdm {

struct Scheme : NormalPerStep {
  static GPURDM_INLINE void step(const Column& column, Motion& motion, Real dt, const Real* r) {
    const Mixing& mixing = column.mixing;
    const Real full = eddy_step(column, motion.place);
    const Real g = mixing.eddies.gamma * dt / full;  // dt / T_L
    // A step of gamma T_L(z) stretches as the particle climbs. Following T_L along the flight
    // removes the drift that an explicit step has (Wilson and Flesch, 1993).
    const Real growth = column.slope(motion.place) * motion.velocity * g * (1 / mixing.eddies.sigma_w);
    const Real stretch = small_exprel(select(dt < full, Real(0), clamp(growth, -1, 1)));
    const Mask turned = column.reflect(motion.place, mixing.eddies.sigma_w * motion.velocity * dt * stretch);
    const Real velocity = select(turned, -motion.velocity, motion.velocity);
    // The trapezoidal rule keeps both the variance of W and the far-field K exact.
    motion.velocity = fma(velocity, 1 - 0.5f * g, sqrt(g + g) * r[0]) / (1 + 0.5f * g);
  }
};

}  // namespace gpurdm
