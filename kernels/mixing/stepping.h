// Binds the chosen column and scheme, and feeds the scheme its variates.
//
// A scheme header defines `struct Scheme` with
//   BLOCKS, STEPS, VARIATES   BLOCKS Philox blocks feed STEPS steps with VARIATES values each
//   draw(words, variates)     those values
//   step(column, motion, dt, variates)
#pragma once
#include "../core/variates.h"
#include "column_formula.h"
#include "column_table.h"

namespace gpurdm {

using Column = GPURDM_COLUMN;
using Place = Column::Place;

struct Motion {
  Place place;
  Real velocity;  // in units of sigma_w; only the Langevin model has one

  friend GPURDM_INLINE Motion pick(Mask mask, const Motion& yes, const Motion& no) {
    return {pick(mask, yes.place, no.place), select(mask, yes.velocity, no.velocity)};
  }
};

// gamma T_L, with T_L = K / sigma_w^2.
GPURDM_INLINE Real eddy_step(const Column& column, const Place& at) {
  const Mixing& mixing = column.mixing;
  return column.k(at) * (mixing.eddies.gamma / (mixing.eddies.sigma_w * mixing.eddies.sigma_w));
}

}  // namespace gpurdm

#include GPURDM_HEADER(schemes/GPURDM_SCHEME.h)

namespace gpurdm {

struct Draw {
  Real variates[Scheme::STEPS * Scheme::VARIATES];

  GPURDM_INLINE Draw(const Stream& stream, u32 group, u32 purpose) {
    Word words[4 * Scheme::BLOCKS];
    stream.blocks<Scheme::BLOCKS>(group, purpose, words);
    Scheme::draw(words, variates);
  }

  GPURDM_INLINE const Real* operator[](int phase) const {
    return variates + phase * Scheme::VARIATES;
  }
};

// Calls body(variates) for steps first to first + count - 1. A step's words depend on its
// number alone, so a run can be cut anywhere.
template <class Body>
GPURDM_INLINE void for_steps(const Stream& stream, u32 first, u32 count, Body&& body) {
  if (count == 0) return;
  const u32 last_group = (first + count - 1) / Scheme::STEPS;
  GPURDM_ROLLED for (u32 group = first / Scheme::STEPS; group <= last_group; ++group) {
    const Draw draw(stream, group, STEP);
    GPURDM_UNROLL_STEPS for (int phase = 0; phase < Scheme::STEPS; ++phase) {
      if (group * Scheme::STEPS + phase - first < count) body(draw[phase]);
    }
  }
}

}  // namespace gpurdm
