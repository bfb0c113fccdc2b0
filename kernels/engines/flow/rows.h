// The array that holds a flow's particles, with a column of numbers for each.
#pragma once

namespace gpurdm {

// These are its rows. Only probes (probe.h) have the last four.
enum Row {
  COLUMN,
  A,  // the fractions across the column
  B,
  LAYER_AND_C,          // the layer plus the fraction c; until the particle is placed, -1 less a uniform variate
  BIRTH_TIME,     // from the start of its release
  AGE_OR_WEIGHT,  // its age when it left the fluid; until then, the log of a weight for concentrations only
  OFFSET,         // its number, from the batch's first particle
  TAG,            // its release, above FATE_BITS bits of its Fate
  CURRENT,
  CORRECTED,
  BLOCKED,
  AT_CUT
};
enum Fate { IN_FLUID, DEPOSITED, EXITED, WAITING };
constexpr int FATE_BITS = 2;

}  // namespace gpurdm
