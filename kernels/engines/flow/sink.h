// Deposition beyond what settling carries through the bed or the ground. Under a steady unit flux the
// profile is h, and a reflecting step adds G to it; so a particle is taken with the chance G / (h + G).
// Both come from K's tangent at the floor. G is an exponential with the right content and mean height.
#pragma once
#include "grid.h"

namespace gpurdm {

GPURDM_INLINE Real chance_to_deposit(const Grid& grid, const Physics& physics, const Grid::Key& key, Real q, Real dt) {
  const Layer floor = grid.layer(key, key.first);
  const Real k = max(floor.k_low, TINY), slope = max(floor.slope(), 0), settling = physics.settling * floor.density;
  const Real height = max(q - floor.low, 0), depth = grid.q(key.base + grid.layers, key.share) - floor.low;
  Real length = max(fma(0.5f * slope, dt, 0.752f * sqrt(k * dt)), Scalar(1e-18)), share = physics.sink_share;
  if (physics.settling > 0 && IN_FLIGHT) {
    // Settling holds G lower: 1 / L gains settling / K(L).
    const Real b = fma(settling - slope, length, k), root = sqrt(fma(b, b, 4 * slope * k * length));
    length = select(b > 0, 2 * k * length / (b + root), (root - b) / (2 * slope));
  } else if (physics.settling > 0) {
    // What settles out in a step has the mean of h over its fall, and that leaves less to the sink.
    const Real drop = min(settling * dt, depth), inverse = mean_inverse(k, fma(slope, drop, k));
    share = share * k * inverse * exprel(max((slope - settling) * drop * inverse, -1e30f));
  }
  const Real per_length = 1 / max(length, Scalar(1e-18));
  const Real built = dt * exp(max(-height * per_length, -80)) / (depth * exprel(max(-depth * per_length, -1e30f)));
  const Real resistance = height * mean_inverse(k, fma(slope, height, k)), fall = max(-settling * resistance, -1e30f);
  const Real steady = fma(resistance, exprel(fall), exp(clamp(fall, -80, 60)) / (physics.deposition * floor.density));
  const Real added = built * share;
  return added / (steady + added);
}

}  // namespace gpurdm
