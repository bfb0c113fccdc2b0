// What the deposition sink of sink.h shares with the kernel that makes its tables.
#pragma once
#include "layout.h"
#include "../../core/numerics.h"

namespace gpurdm {

// A rung stands for the widths within a factor of sqrt(2). Taking G a little late cancels the error of
// that quadrature, for 1 / V between t^(-1/2) and 1 / t.
constexpr Scalar RUNG_DELAY = Scalar(1.025);
constexpr Scalar UNREACHABLE = Scalar(1e15);  // s beyond a zero of K

GPURDM_INLINE int sink_records(int nodes) { return nodes + SINK_RUNGS / 2; }

// The integrals s and R from a node to a height over it, where K is `k`.
struct Remoteness {
  Real s, resistance;

  GPURDM_INLINE Remoteness onward(Real rise, Real from, Real k) const {
    const Mask blocked = (from <= TINY) | (s >= UNREACHABLE);
    from = max(from, TINY), k = max(k, TINY);
    return {select(blocked, Real(UNREACHABLE), min(s + (rise + rise) / (sqrt(from) + sqrt(k)), UNREACHABLE)),
            min(fma(rise, mean_inverse(from, k), resistance), 1 / TINY)};
  }
};

}  // namespace gpurdm
