// Defines what the deposition sink of sink.h shares with the kernel that makes its tables.
#pragma once
#include "layout.h"
#include "../../core/numerics.h"

namespace gpurdm {

// An octave stands for the widths within a factor of sqrt(2). Taking G a little late cancels the error of
// that quadrature, for 1 / V between t^(-1/2) and 1 / t.
constexpr Scalar OCTAVE_DELAY = Scalar(1.025);
constexpr Scalar UNREACHABLE = Scalar(1e15);  // s beyond a zero of K

// Two measures of the distance from the floor: s, the integral of dq / sqrt(K), and R, that of dq / K.
struct FloorDistance {
  Real s, resistance;

  // Returns both at a point higher by `rise`, with K linear from `from` here to `k` there.
  GPURDM_INLINE FloorDistance onward(Real rise, Real from, Real k) const {
    const Mask blocked = (from <= TINY) | (s >= UNREACHABLE);
    from = max(from, TINY), k = max(k, TINY);
    return {select(blocked, Real(UNREACHABLE), min(s + (rise + rise) / (sqrt(from) + sqrt(k)), UNREACHABLE)),
            min(fma(rise, mean_inverse(from, k), resistance), 1 / TINY)};
  }
};

}  // namespace gpurdm
