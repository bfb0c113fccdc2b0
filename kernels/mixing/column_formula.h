// A column whose K is a polynomial in the height over the floor: a straight line with no top, or
// a parabola between two walls.
#pragma once
#include "params.h"

namespace gpurdm {

template <bool BOUNDED>
struct FormulaColumn {
  struct Place {
    static constexpr Scalar time_weight = 0;
    Real height;

    friend GPURDM_INLINE Place pick(Mask mask, const Place& yes, const Place& no) {
      return {select(mask, yes.height, no.height)};
    }
  };

  const Mixing& mixing;

  GPURDM_INLINE FormulaColumn(const Mixing& given, const Scalar*) : mixing(given) {}

  GPURDM_INLINE Place locate(Real z) const { return {inside(z - mixing.floor)}; }
  GPURDM_INLINE void enter(const Interval&, Place&, Mask) const {}
  GPURDM_INLINE void set_time(const Interval&, Place&, Real) const {}
  GPURDM_INLINE void fit(const Interval&, Place&, Real, Real) const {}
  GPURDM_INLINE Real z(const Place& at) const { return at.height + mixing.floor; }
  GPURDM_INLINE Real height(const Place& at) const { return at.height; }

  GPURDM_INLINE Real k(const Place& at) const {
    const Real mean_slope = BOUNDED ? fma(at.height, mixing.formula.curvature, mixing.formula.slope) : mixing.formula.slope;
    const Real value = fma(at.height, mean_slope, mixing.formula.k0);
    return BOUNDED ? max(value, 0) : value;  // rounding, where K falls to 0 at the top
  }

  GPURDM_INLINE Real true_k(const Place& at) const { return k(at); }

  GPURDM_INLINE Real slope(const Place& at) const {
    return BOUNDED ? fma(at.height, 2 * mixing.formula.curvature, mixing.formula.slope) : mixing.formula.slope;
  }

  // Moves by dz with any number of reflections; true where that number is odd.
  GPURDM_INLINE Mask reflect(Place& at, Real dz) const {
    Real height = at.height + dz;
    if constexpr (BOUNDED) {
      const Scalar period = 2 * mixing.depth;
      height = fma(nearest(height * (1 / period)), -period, height);
    }
    at.height = BOUNDED ? min(abs(height), mixing.depth) : abs(height);
    return height < 0;
  }

  // Moves by dz and stops at a wall; true where that wall is the floor.
  GPURDM_INLINE Mask slide(Place& at, Real dz) const {
    const Real height = at.height + dz;
    at.height = inside(height);
    return height < 0;
  }

 private:
  GPURDM_INLINE Real inside(Real height) const {
    return BOUNDED ? clamp(height, 0, mixing.depth) : max(height, 0);
  }
};

using OpenColumn = FormulaColumn<false>;
using ParabolicColumn = FormulaColumn<true>;

}  // namespace gpurdm
