// What the host hands to a kernel. gpurdm/_plan/layout.py mirrors these structs field by field.
// An `int` named after a table is that table's offset in the one array of Scalars.
#pragma once
#include "config.h"

namespace gpurdm {

struct Axis {
  int edges;
  int bins;  // 0: the axis is integrated over
};

struct Params {
  u64 first;  // particle number
  u32 count;
  u32 first_step, steps;  // advance; the Philox task reads them as counter and block count
  u32 purpose;            // the Philox task's last counter word
  u32 first_leg, end_leg, leg_count;
  u32 round_keys[20];

  int cell_count, cells, gates, lowest, highest;
  int wind_count, wind_keys, winds;
  int source_count, source_keys, sources;
  int moment_scales;
  Axis x, y, z, ground_x;
  u32 histogram, ground;  // where these start among the tallies
  u32 shared_bins;        // bins kept in shared memory; CUDA only
  u32 outflow;            // whether particles that settle to the floor stay there

  Scalar dt;
  Scalar floor, depth;
  Scalar k0, slope, curvature;  // K = k0 + h (slope + curvature h) at height h over the floor
  Scalar settling, mean_life;
  Scalar lateral, lateral_ratio, longitudinal_ratio;
  Scalar gamma, sigma_w;
  Scalar ground_clearance;  // the floor's height, for the walk in ln z
};

// A stretch of the run with one step length and one K. A particle's own ends lie a fraction
// `plane` of the spreads further on, which averages a steady plume over each bin in x.
struct Leg {
  Scalar start, start_spread, end, end_spread, length, length_spread;
  Scalar longest;  // in seconds, for paced schemes
  Scalar sink_depth, sink_rate;
  Scalar calm_depth, calm_slowness;  // marching in x: 1 / u under this depth is its mean there
  u32 first_step, steps;
  int frame;    // added to the offset of cells, and twice to that of gates
  int charges;  // CHARGE_LEVELS heights in the sink layer, then the charge above each
  u32 pays, refunds;  // whether older particles settle their charge as it starts, and as it ends
  int output;   // the output tallied at the end, or -1
  int ground;   // likewise for the deposit
};

constexpr int CHARGE_LEVELS = 32;

// The tallies open with one row per output: the census, then 6 limbs for each of x, y and z.
enum Census : u32 { RELEASED, REMAINING, DEPOSITED, DECAYED, STALLED, CENSUS_WORDS };
constexpr u32 LIMBS = 6;
constexpr u32 ROW_WORDS = CENSUS_WORDS + 3 * LIMBS;

}  // namespace gpurdm
