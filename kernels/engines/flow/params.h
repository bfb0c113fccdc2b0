// The parameters of one launch of kernel.h. gpurdm/_engines/flow/plan/packing.py fills them in.
// An `int` named after a table is that table's offset in the first array of Scalars.
#pragma once
#include "layout.h"
#include "rows.h"
#include "../../core/axis.h"
#include "../../core/path_layout.h"
#include "../../mixing/params.h"

namespace gpurdm {

// The blocks of random words that a step may draw.
enum Block { FOR_MIXING, FOR_SINK, FOR_TALLY };

// The start of a release, the log of its particles' weight, and the number of its source.
template <class T>
struct ReleaseVec { T start, log_weight, source, unused; };

// The heights between which a release lies. They count from the bed if `from_bed` is 1.
template <class T>
struct HeightsVec { T low, high, from_bed, unused; };

template <class T>
struct ReleaseEntry {
  ReleaseVec<T> release;
  HeightsVec<T> heights;
};

// Only particles from a checkpoint of format 2 use this. Its time means sampled each particle once, at
// time - phase x spread. With no spread, all particles stop together.
struct SampleTime {
  Scalar time, spread;
};

// The fraction of an interval that has gone: at the start of the subsegment, and per second.
struct TimeWeight {
  Scalar start, rate;
};

// The span of time that a launch covers. Times count from its start.
struct Subsegment {
  Scalar length;
  TimeWeight flow, mixing;  // between the records, and between the times of K's table
  SampleTime from, to;
  u32 number;    // for the random words
  int releases;  // a ReleaseEntry for each
  u64 first_particle;
};

// The rule for the lengths of steps. mixing/grading.h explains graded steps.
struct Steps {
  Scalar longest;
  Scalar coarseness, youngest;  // of graded steps; a coarseness of 0 makes them equal
  Scalar stagger;               // each particle's steps differ by up to this fraction
  Scalar output;                // the time of the next output
  SampleTime sample;                // the next one
  u32 scored;                       // whether steps end where the particle is scored (core/path_tally.h)
  // K is fitted to steps of (n / fits)^2 x fitted_step, for n up to `fits`. The tables lie `table_size`
  // vec4s apart. With no `fits` there is one table.
  Scalar fitted_step;
  int fits, table_size;
};

struct Physics {
  Scalar horizontal;                 // the horizontal diffusivity
  Scalar settling;                   // positive sinks
  Scalar deposition, sink_fraction;  // the velocity, and the part of it that settling does not carry
  Scalar longest_sink;               // the time of the sink's widest octave, or 0 if there is no sink
  Scalar through_cut;                // the sink's velocity where the levels are cut off
  Scalar decay_rate;
  Scalar densest;  // backward in air, the density over which a particle's own is its weight; else 0
};

// A tally along the paths (core/path_tally.h), over a bin of time.
struct PathScores {
  PathTally tally;
  Scalar per_second;  // 1 / the bin's length
  Scalar log_scale;   // ln of the largest weight in the fluid during it
};

// A source's part of a path tally opens with these, and its cells follow. tally.h explains the first.
enum PathTerm { PATH_HIDDEN, PATH_OUTSIDE, PATH_CELLS };

// What tally.h counts, and where. The budget and the cells are counted at the subsegment's end.
struct Tallies {
  u32 has_budget, has_cells;
  u32 products;                   // the offset of a second set of counters for the standard errors, or 0
  Scalar first_phase, end_phase;  // of the particles whose SampleTime lies within the subsegment
  int bands;                      // of weight; 0 if particles are only counted
  Scalar log_scale;               // ln of the largest weight in the fluid
  u32 own_cells, from_far_wall;   // whether the cells are the model's; whether heights are over a sea bed
  Axis lon, lat, vertical;
  Scalar middle_lon;
  int file_layers, layer_in_file;
  int polygons, region_count;
  u32 sources, regions, cells, ground;  // where these start among the counters
  u32 by_source;                        // whether each source has terms, cells and a ground of its own
  int cell_count, ground_count;         // of one source
  PathScores mean, exposure;
  // Unless this is 0, field 1 holds each cell's fluid over a fixed amount, at the ends of so many even parts of the
  // interval. Exposure is the integral of mass over fluid, so its scores are divided by that.
  int fluid_parts;
};

struct Params {
  Mixing mixing;
  Layout layout;
  Subsegment subsegment;
  Steps steps;
  Physics physics;
  Tallies tallies;
  u32 probes;  // whether the particles sum up the currents and their corrections
};

// The counters open with the terms of the mass budget. tally.h explains those that are sampled and shown.
enum Term : u32 { TERM_RELEASED, TERM_REMAINING, TERM_OUTSIDE, TERM_DEPOSITED, TERM_EXITED, TERM_SAMPLED, TERM_SHOWN, TERM_COUNT };

}  // namespace gpurdm
