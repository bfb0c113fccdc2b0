// Deposition beyond what settling carries through the bed or the ground, as for a column.
//
// Under a steady unit flux the profile is h = 1 / v_d + R, with R the integral of dq / K from the floor.
// A reflecting step adds G to it, which is what a unit source on the floor builds up in that time. So
// a particle that starts a step is taken with the chance G / (h + G).
//
// With s the integral of dq / sqrt(K), G is the integral over the step of p = exp(-s^2 / 4u) / V(u), where
// V(u) is that Gaussian's own integral over the column. This holds the right mass for any K. The width u
// grows with the time t so that the integral of p^2 falls as diffusion would make it fall:
//   dt / du = 2 n(u) / n(u / 2) - 1, with n = d ln V / d ln u.
// Where K is a power of the height, u = t and p is exact. Settling in flight multiplies p by exp(-w_s R).
//
// For each column and each of the two times of K, the table has a SinkNode for each node,
// then 1 / V at SINK_OCTAVES widths that halve, and last the time t at which
// each of those octaves starts. A particle takes one of the two times at random, by its weight in K on the
// floor now, and scales that time's K to match. So G keeps its mass, and is right if K keeps its shape.
#pragma once
#include "params.h"
#include "profile.h"
#include "floor_distance.h"

namespace gpurdm {

constexpr Scalar MOST_SCALE = Scalar(1e6);  // of K; it keeps products in range

struct Sink {
  const Scalar* table;
  int nodes, size;  // of a column at one time; its size counts vec4s

  // Returns G / (h + G), the probability of deposition in a step of dt. The uniform `variate` chooses the
  // time of K. Heights and densities are in terms of q.
  GPURDM_HEAVY Real chance(const Physics& physics, Int column, Mask cut, Real time_weight, Real variate, Real height, Real density, Real dt) const {
    const Int early = (column + column) * size, late = early + size;
    const Real first = max(k_at(early), TINY), last = max(k_at(late), TINY);
    const Real now = fma(1 - time_weight, first, time_weight * last);
    const Mask later = variate * now <= time_weight * last;
    const Int base = select(later, late, early);
    const Real scale = clamp(now / select(later, last, first), 1 / MOST_SCALE, MOST_SCALE), per_scale = 1 / scale;
    Int cell = 0;
    GPURDM_ROLLED for (int count = nodes - 1; count > 1; count -= count / 2) {
      const Int middle = cell + count / 2;
      cell = select(height_at(base + middle) <= height, middle, cell);
    }
    const SinkNode<Real> low = gather_named<SinkNode>(table, base + cell), high = gather_named<SinkNode>(table + VEC4_SCALARS, base + cell);
    const Real width = max(high.height - low.height, THINNEST), rise = clamp(height - low.height, 0, width);
    const FloorDistance here = FloorDistance{low.s, low.resistance}.onward(rise, low.k, between(low.k, high.k, rise / width));
    const Real velocity = select(cut, Real(physics.through_cut), physics.deposition), fraction = select(cut, Real(1), physics.sink_fraction);
    const Mask near = (here.s * here.s < 64 * (scale * dt)) & (dt > 0) & (velocity > 0);
    if (!any(near)) return 0;

    const Real settling = physics.settling * density, resistance = min(here.resistance * per_scale, 1 / TINY);
    const Real fall = max(-settling * resistance, -1 / TINY);
    const Real steady = fma(resistance, exprel(fall), exp(clamp(fall, -80, 60)) / (velocity * density));
    Real added = built_up(physics, (base + nodes) << 2, here.s, scale * dt, near) * (fraction * per_scale);
    if (physics.settling > 0) added = added * (IN_FLIGHT ? exp(max(fall * scale, -80)) : left_to_sink(base, settling * per_scale, scale * dt));
    return select(near, added / (steady + added), 0);
  }

 private:
  GPURDM_INLINE Real height_at(Int node) const { return gather(table + offset_of(&SinkNode<Scalar>::height), node << 2); }
  GPURDM_INLINE Real k_at(Int node) const { return gather(table + offset_of(&SinkNode<Scalar>::k), node << 2); }

  // Returns G, summed from the widest octave that can hold dt down to the last, which also stands for all earlier times.
  GPURDM_INLINE Real built_up(const Physics& physics, Int volumes, Real s, Real dt, Mask near) const {
    const Real first = clamp(nearest(log(physics.longest_sink / max(dt, TINY)) * (1 / LN2)) - 1, 0, SINK_OCTAVES - 1);
    const Real width = physics.longest_sink * exp(first * -LN2);
    Real until = dt, sum = 0;
    // A GPU's exp may round past 1, which the squares would raise without bound.
    Real gaussian = select(near, min(exp(max(s * s / (width * (-4 * OCTAVE_DELAY)), -80)), 1), 0);
    Int octave = to_int(first);
    while (any(gaussian > 0)) {
      const Mask last = octave >= SINK_OCTAVES - 1;
      const Real from = min(gather(table + SINK_OCTAVES, volumes + octave), until);
      sum = fma(gaussian * (until - from), gather(table, volumes + octave), sum);
      gaussian = select(last | (gaussian < Scalar(1e-3)), Real(0), gaussian * gaussian);
      until = from, octave = octave - minus_one_where(!last);
    }
    return sum;
  }

  // Returns the factor on G for advected settling. What settles out in a step has the mean of h over its
  // fall, and that leaves less to the sink.
  GPURDM_INLINE Real left_to_sink(Int base, Real settling, Real dt) const {
    Int floor = 0;
    GPURDM_ROLLED for (int count = nodes - 1; count > 1; count -= count / 2) {
      floor = select(height_at(base + floor + count / 2) <= 0, floor + count / 2, floor);
    }
    const SinkNode<Real> low = gather_named<SinkNode>(table, base + floor), high = gather_named<SinkNode>(table + VEC4_SCALARS, base + floor);
    const Real k = max(low.k, TINY), slope = max((high.k - k) / max(high.height, THINNEST), 0);
    const Real drop = min(settling * dt, height_at(base + (nodes - 1))), inverse = mean_inverse(k, fma(slope, drop, k));
    return k * inverse * exprel(max((slope - settling) * drop * inverse, -1 / TINY));
  }
};

}  // namespace gpurdm
