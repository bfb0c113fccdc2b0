// What the host hands to a kernel. gpurdm/_plan/layout.py mirrors these structs field by field.
// An `int` named after a table is that table's offset in the one array of Scalars.
#pragma once
#include "config.h"

namespace gpurdm {

struct Axis {
  int edges;
  int bins;  // 0: the axis is integrated over
};

// Rungs 0 to `last`, evenly spaced in a logarithm: x lies at ln(x) scale + shift.
struct Ladder {
  Scalar scale, shift;
  int last;
};

struct Params {
  u64 first;  // particle number
  u32 count;
  u32 first_step, steps;  // advance; the Philox task reads them as counter and block count
  u32 purpose;            // the Philox task's last counter word
  u32 first_segment, end_segment, segment_count;
  u32 round_keys[20];

  int first_cells, most_cells;  // in the first table of K, and in the largest
  int cells, details, gates, forces, lowest, highest, levels;
  int changes;  // added to the offset of a record, gives its change over an interval of K's times
  int wind_count, wind_keys, winds, calm_layers;
  int cohort_count, cohort_keys, cohorts;
  int sink_rates, moment_scales;
  int bands;  // of weight; 0 if particles are only counted
  Axis x, y, z, ground_x;
  u32 moments, histogram, ground;  // where these start among the tallies
  u32 shared_bins;                 // words kept in shared memory; CUDA only
  u32 outflow;                     // whether particles that settle to the floor stay there
  u32 averaged;                    // whether any stop has a spread
  Ladder level_ladder, sink_steps, sink_heights;

  Scalar dt;
  Scalar floor, depth;
  Scalar k0, slope, curvature;  // K = k0 + h (slope + curvature h) at height h over the floor
  Scalar settling, decay_rate;
  Scalar drift;  // a puff's wind, if it is the same at every height; the wind table then holds 0
  Scalar lateral, lateral_ratio, longitudinal_ratio;
  Scalar gamma, sigma_w;
  Scalar ground_clearance;  // the floor's height, for the walk in ln z
  Scalar sink_lowest, sink_depth;
  Scalar youngest;  // steps keep growing in proportion to age from this age on
  Scalar stagger;   // each particle's steps differ by up to this share
};

// A part of the way to a stop, which is a time (in a steady plume, an x) at which particles are
// tallied. Times are counted back from the stop, so that float32 resolves the latest births.
// A particle's own stop comes earlier by a share `plane` of the spread, which averages a result
// over a window of time or a bin in x.
struct Segment {
  Scalar stop, stop_rest;  // their sum, on the run's clock
  Scalar spread, gap, gap_spread;  // the gap is the time since the stop before
  Scalar start, end;
  Scalar k_start, k_rate;  // the interval of K's times: its start, and 1 / its length
  Scalar coarseness;       // of graded steps; 0 if they are not graded
  Scalar longest;          // step
  Scalar slowness;         // paced steps: seconds per unit of the clock, typically
  Scalar air_scale, ground_scale;  // ln of the largest weight in the air, and ever released
  u32 first_step, steps;           // equal steps; 0 if they are graded or paced
  int first_level, first_cell, first_sink;  // of the interval of K's times
  u32 releases;                             // whether the particles start afresh
  int row, output, ground;  // where the budget, the cells and the deposit are tallied, or -1
};

// The tallies open with one row for each stop. The two CROSS terms give the covariance of a weight
// with its decayed self, for the standard errors.
enum Term : u32 {
  RELEASED, UNDECAYED, REMAINING, SHOWN, OUTSIDE, DEPOSITED, DECAYED, CROSS_AIR, CROSS_GROUND,
  STALLED, TERMS
};
constexpr u32 LIMBS = 9;  // for each of x, y and z

}  // namespace gpurdm
