// Thomson's (1987) model of Gaussian turbulence in a surface layer, stepped back in time as by
// Flesch and others (2004). With u' = u - U(z), B = C0 eps, D = sigma_u^2 sigma_w^2 - u*^4,
// G = (u*^2 u' + sigma_u^2 w) / D, and independent variates r of unit variance, a step of h seconds is
//   du = -h [B (sigma_w^2 u' + u*^2 w) / (2 D) + w dU/dz] + sqrt(B h) r
//   dv = -h B v / (2 sigma_v^2) + sqrt(B h) r
//   dw = -h [B G / 2 + (1 + w G) d(sigma_w^2)/dz / 2] + sqrt(B h) r
// and then (x, y, z) -= h (u, v, w). docs/footprints.md has the profiles of U, sigma_w and eps.
//
// A step forward in time is the same with -u*^2 for u*^2, if w then counts downward and (x, y) is the
// place of the release as seen from the particle. So either way, (x, y) moves upwind.
#pragma once
#include "../../core/numerics.h"
#include "../../core/variates.h"
#include "params.h"

namespace gpurdm {

constexpr Scalar KARMAN = Scalar(0.4);

// The parameters of the surface layer, which are constant along a trajectory.
struct Layer {
  Real z0, inverse_length;  // 1 / L
  Real u_variance, v_precision, bw;
  Real largest_sigma;   // the step is set by sigma_w, or by this if it is less
  Real karman_over_c0;  // k / C0
};

// These return x^(-1/3) and x^(-1/4), by one Newton step from their values at the last height.
GPURDM_INLINE Real next_cube_root(Real x, Real root) { return root * fma(x * root * (root * root), Scalar(-1) / 3, Scalar(4) / 3); }
GPURDM_INLINE Real next_fourth_root(Real x, Real root) {
  const Real square = root * root;
  return root * fma(x * square * square, -0.25f, 1.25f);
}

// The profiles at a trajectory's height. A step changes z by about 1%, so they are updated from
// their last values and not evaluated afresh.
struct Height {
  Real z, wind, shear;
  Real root_3, root_6, root_16;  // in unstable air: of 1 - 3 z / L, and so on; else 1

  GPURDM_COLD void begin(const Layer& layer, Real height, Real speed) {
    const Real q = min(height * layer.inverse_length, 0);
    z = height;
    wind = speed;
    root_3 = exp(log(1 - 3 * q) * (Scalar(-1) / 3));
    root_6 = exp(log(1 - 6 * q) * -0.25f);
    root_16 = exp(log(1 - 16 * q) * -0.25f);
    shear = shear_at(layer);
  }

  GPURDM_INLINE Real shear_at(const Layer& layer) const {
    return fma(max(z * layer.inverse_length, 0), Scalar(4.8), root_16) / (KARMAN * z);
  }

  GPURDM_INLINE void rise(const Layer& layer, Real by) {
    z = z + by;
    const Real q = min(z * layer.inverse_length, 0), before = shear;
    root_3 = next_cube_root(fma(q, -3, 1), root_3);
    root_6 = next_fourth_root(fma(q, -6, 1), root_6);
    root_16 = next_fourth_root(fma(q, -16, 1), root_16);
    shear = shear_at(layer);
    wind = fma(0.5f * by, before + shear, wind);
  }
};

// Returns the variate r of a step, as a cubic of a word's ten highest bits. It has a normal variate's
// first five moments, which is more than Euler's method needs.
GPURDM_INLINE Real increment(const Params& params, Word word) {
  const Real s = fma(signed_value(word & 0xffc00000u), TWO_TO_MINUS_31, Scalar(1) / 1024);
  return s * fma(s * s, params.noise_cubic[1], params.noise_cubic[0]);
}

// The heights at which a lane stops stepping, besides the ground.
struct Stops {
  Real lid, sensor;
  Mask above;  // whether the lane began its steps above the sensor
};

struct Motion {
  Real x, y, u, v, w;  // x points downwind, from the sensor
  Height at;

  // Takes one Euler step. `noise_scale` is sqrt(2 h / T_L), or 0 for a lane that waits.
  // A step that would cross the ground keeps its height, sets `depth` to how far under it would end,
  // and makes the lane wait. One that would cross the lid does the same, with a negative depth.
  // Going forward, a lane also waits after a step that passes the sensor's height.
  GPURDM_INLINE void step(const Params& params, const Layer& layer, const Stops& stops, Real dissipation_scale, Word word,
                          Real& noise_scale, Real& depth) {
    const Real q = at.z * layer.inverse_length, stable = max(q, 0);
    const Real sigma = layer.bw * fma(q - stable, -3, 1) * (at.root_3 * at.root_3), variance = sigma * sigma;
    const Real dissipation = fma(fma(variance, variance, 1) * dissipation_scale, at.root_3 * at.root_6, 5 * stable);
    const Real noise = noise_scale * min(sigma, layer.largest_sigma), spread = noise * noise;  // B h
    const Real h = spread * layer.karman_over_c0 * at.z / dissipation;
    const Real fluctuation = u - at.wind, inverse = 1 / fma(layer.u_variance, variance, -1);
    const Scalar way = params.forward ? -1 : 1;
    const Real along = fma(variance, fluctuation, way * w) * inverse;
    const Real up = fma(layer.u_variance, w, way * fluctuation) * inverse;
    const Real drift = layer.bw * layer.bw * min(layer.inverse_length, 0) * at.root_3;  // -d(sigma_w^2)/dz / 2
    const Real damping = -0.5f * spread;
    u = fma(noise, increment(params, word), fma(damping, along, fma(-h * w, at.shear, u)));
    v = fma(noise, increment(params, word << 10), fma(damping * layer.v_precision, v, v));
    w = fma(noise, increment(params, word << 20), fma(damping, up, fma(h * drift, fma(w, up, 1), w)));
    // A step taken at the old height falls farther in ln z than it rises, which holds a plume down by more
    // than the forward flux's noise. So a forward flight lasts the h of its middle, h (1 - w dh/dz / 2).
    // z dh/dz over h is 1 / (1 + 5 z / L) in stable air. In unstable air it is within a tenth of 1, or of
    // (1 - z / L) / (1 - 3 z / L) where `largest_sigma` sets the step.
    Real flight = h;
    if (params.forward) {
      const Real capped = select(sigma > layer.largest_sigma, q - stable, Real(0));
      const Real half_growth = fma(capped, -0.5f, 0.5f) / (at.z * fma(stable, 5, fma(capped, -3, 1)));
      flight = h * max(fma(w, -h * half_growth, 1), 0.5f);
    }
    x = fma(-flight, u, x);
    y = fma(-flight, v, y);
    const Real fall = flight * w, under = fall - (at.z - layer.z0);
    Mask crosses = (under > 0) & (fall > 0);
    depth = select(crosses, under, depth);
    if (params.lidded) {
      const Real room = fall - (at.z - stops.lid);
      const Mask leaves = (room < 0) & (fall < 0);
      depth = select(leaves, room, depth);
      crosses = crosses | leaves;
    }
    // Newton's method diverges if z grows fourfold, which only the long steps of a check could make it do.
    at.rise(layer, select(crosses, Real(0), min(-fall, at.z + at.z)));
    if (params.forward) crosses = crosses | (stops.above ^ (at.z > stops.sensor));
    noise_scale = select(crosses, Real(0), noise_scale);
  }

  // Goes back to where the step crossed the ground or the lid, and gives the time that was left.
  GPURDM_INLINE Real back_to_wall(Mask crossed, Real depth) {
    const Real left = select(crossed, depth / w, Real(0));
    x = fma(left, u, x);
    y = fma(left, v, y);
    return left;
  }

  // Reflects a trajectory at the ground. Reversing u' and v with w keeps their covariance.
  GPURDM_INLINE void reflect_at_ground(const Layer& layer, Mask landed, Real depth, Real left) {
    Height next = at;
    next.rise(layer, layer.z0 + depth - at.z);
    u = select(landed, 2 * at.wind - u, u);
    v = select(landed, -v, v);
    fly_back(landed, next, left);
  }

  // Reflects a trajectory at the lid. Reversing u' with w maps the Gaussian on to itself, which keeps
  // the well-mixed condition. v is kept, as its memory is long at that height.
  // The profiles start afresh from the lid's own, or the errors of updating them would grow without
  // bound over a long fetch.
  GPURDM_COLD void reflect_at_lid(const Layer& layer, Real lid, Real wind, Mask leaves, Real depth) {
    const Real left = back_to_wall(leaves, depth), fluctuation = u - fma(lid - depth - at.z, at.shear, at.wind);
    Height next;
    next.begin(layer, lid, wind);
    // Only the long steps of a check can overshoot by half the layer.
    next.rise(layer, select(leaves, max(depth, 0.5f * (layer.z0 - lid)), Real(0)));
    u = select(leaves, next.wind - fluctuation, u);
    fly_back(leaves, next, left);
  }

  // Reverses w, and flies the rest of the step to the height `next`.
  GPURDM_INLINE void fly_back(Mask crossed, const Height& next, Real left) {
    w = select(crossed, -w, w);
    x = fma(-left, u, x);
    y = fma(-left, v, y);
    at = {select(crossed, next.z, at.z),           select(crossed, next.wind, at.wind),
          select(crossed, next.shear, at.shear),   select(crossed, next.root_3, at.root_3),
          select(crossed, next.root_6, at.root_6), select(crossed, next.root_16, at.root_16)};
  }
};

}  // namespace gpurdm
