// The parameters of the vertical step, which solves dC/dt = d/dz (K dC/dz + w_s C) with particles.
// gpurdm/_mixing/packing.py fills them in.
#pragma once
#include "../core/config.h"

namespace gpurdm {

constexpr bool CHANGING = GPURDM_CHANGING;    // K changes in time
constexpr bool IN_FLIGHT = GPURDM_IN_FLIGHT;  // settling is a force in the geodesic flight

// Points 0 to `last`, evenly spaced in a logarithm. A value x has the index ln(x) scale + shift.
struct LogAxis {
  Scalar scale, shift;
  int last;
};

// K = k0 + h (slope + curvature h), at the height h over the floor.
struct Formula {
  Scalar k0, slope, curvature;
};

// An `int` named after a table is that table's offset in the one array of Scalars.
struct Tables {
  int first_cells, most_cells;  // in the first table of K, and in the largest
  int cells, details, gates, forces, lowest, highest, step_classes;
  int changes;   // added to the offset of a vec4, gives its change over an interval of K's times
  LogAxis steps;  // has a point for each step class, which column_table.h explains
};

// The scales of the schemes whose step is gamma T_L, where T_L = K / sigma_w^2 is the Lagrangian time scale.
struct Eddies {
  Scalar gamma, sigma_w;
  Scalar ground_clearance;  // the floor's height, for the walk in ln z
};

struct Mixing {
  Scalar floor, depth, settling;
  Formula formula;
  Tables tables;
  Eddies eddies;
};

// The interval between two of K's times, across which K is linear in time.
struct Interval {
  Scalar k_start, k_rate;  // its start, counted back from a stop; and 1 / its length
  int first_class, first_cell;
};

}  // namespace gpurdm
