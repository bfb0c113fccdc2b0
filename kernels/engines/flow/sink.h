// Deposition beyond what settling carries through the bed or the ground, as for a column.
//
// Under a steady unit flux the profile is h = 1 / v_d + R, with R the integral of dq / K from the floor.
// A reflecting step adds G to it, which is what a unit source on the floor builds up in that time. So
// a particle that starts a step is taken with the chance G / (h + G).
//
// With s the integral of dq / sqrt(K), G is the integral over the step of exp(-s^2 / 4t) / V(t), where
// V(t) is that Gaussian's own integral over the column. This is exact wherever K is a power of the
// height, and holds the right mass for any K. Settling in flight multiplies it by exp(-w_s R).
//
// For each column and each of the two times of K, the table has a record for each node, with its height
// over the floor, K, s and R, and then 1 / V at SINK_RUNGS times that halve. A particle takes one of the
// two times at random, which keeps the mass of G right while K changes.
#pragma once
#include "params.h"
#include "profile.h"
#include "remoteness.h"

namespace gpurdm {

constexpr Scalar ROOT_TWO = Scalar(1.41421356237309504880);

struct Sink {
  const Scalar* table;
  int nodes;

  // `later` chooses the second time of K. Heights and densities are in terms of q.
  GPURDM_HEAVY Real chance(const Physics& physics, Int column, Mask later, Real height, Real density, Real dt) const {
    const Int base = (column + column - minus_one_where(later)) * sink_records(nodes);
    Int cell = 0;
    GPURDM_ROLLED for (int count = nodes - 1; count > 1; count -= count / 2) {
      const Int middle = cell + count / 2;
      cell = select(gather(table, (base + middle) << 2) <= height, middle, cell);
    }
    const Record low = gather_record(table, base + cell), high = gather_record(table + 4, base + cell);
    const Real width = max(high.field[0] - low.field[0], THINNEST), rise = clamp(height - low.field[0], 0, width);
    const Remoteness here = Remoteness{low.field[2], low.field[3]}.onward(rise, low.field[1], between(low.field[1], high.field[1], rise / width));
    const Mask near = (here.s * here.s < 64 * dt) & (dt > 0);
    if (!any(near)) return 0;

    const Real settling = physics.settling * density, fall = max(-settling * here.resistance, -1 / TINY);
    const Real steady = fma(here.resistance, exprel(fall), exp(clamp(fall, -80, 60)) / (physics.deposition * density));
    Real added = built_up(physics, (base + nodes) << 2, here.s, dt, near) * physics.sink_share;
    if (physics.settling > 0) added = added * (IN_FLIGHT ? exp(max(fall, -80)) : left_to_sink(base, settling, dt));
    return select(near, added / (steady + added), 0);
  }

 private:
  // G, from the rung that holds dt down to the last, which also stands for all earlier times.
  GPURDM_INLINE Real built_up(const Physics& physics, Int volumes, Real s, Real dt, Mask near) const {
    const Real first = clamp(nearest(log(physics.longest_sink / max(dt, TINY)) * (1 / LN2)), 0, SINK_RUNGS - 1);
    Real time = physics.longest_sink * exp(first * -LN2), until = dt, sum = 0;
    Real gaussian = select(near, exp(max(s * s / (time * (-4 * RUNG_DELAY)), -80)), 0);
    Int rung = to_int(first);
    while (any(gaussian > 0)) {
      const Mask last = rung >= SINK_RUNGS - 1;
      const Real from = select(last, Real(0), time * (1 / ROOT_TWO));
      sum = fma(gaussian * max(until - from, 0), gather(table, volumes + rung), sum);
      gaussian = select(last | (gaussian < Scalar(1e-3)), Real(0), gaussian * gaussian);
      until = from, time = 0.5f * time, rung = rung - minus_one_where(!last);
    }
    return sum;
  }

  // What settles out in a step has the mean of h over its fall, and that leaves less to the sink.
  GPURDM_INLINE Real left_to_sink(Int base, Real settling, Real dt) const {
    Int floor = 0;
    GPURDM_ROLLED for (int count = nodes - 1; count > 1; count -= count / 2) {
      floor = select(gather(table, (base + floor + count / 2) << 2) <= 0, floor + count / 2, floor);
    }
    const Record low = gather_record(table, base + floor), high = gather_record(table + 4, base + floor);
    const Real k = max(low.field[1], TINY), slope = max((high.field[1] - k) / max(high.field[0], THINNEST), 0);
    const Real drop = min(settling * dt, gather(table, (base + (nodes - 1)) << 2)), inverse = mean_inverse(k, fma(slope, drop, k));
    return k * inverse * exprel(max((slope - settling) * drop * inverse, -1 / TINY));
  }
};

}  // namespace gpurdm
