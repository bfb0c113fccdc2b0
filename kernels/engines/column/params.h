// The column engine's parameters and table vec4s. gpurdm/_engines/column/plan/packing.py fills them in.
// An `int` named after a table is that table's offset in the one array of Scalars.
#pragma once
#include "../../core/axis.h"
#include "../../core/path_layout.h"
#include "../../mixing/params.h"

namespace gpurdm {

constexpr bool WIND = GPURDM_WIND;                // track x, y and travel time along the path
constexpr bool MATERIAL = GPURDM_MATERIAL;        // settling, deposition and weights
constexpr bool STEADY = GPURDM_STEADY;            // the run's clock is x, not time
constexpr bool LOCAL_STEPS = GPURDM_LOCAL_STEPS;  // set by a particle's height, not by the stops
constexpr bool PATH = GPURDM_PATH;                // score along the path, for means and exposure

// A piece of the wind table, in which u = value + slope (z - height). A march in x holds 1 / u.
template <class T>
struct WindPiece { T height, value, slope, unused; };

// The layer over the floor that one step of a march in x carries a particle out of: its depth in
// the stream function, and the means in it of 1 / u and of 2 Ky / u.
template <class T>
struct CalmLayer { T depth, age_rate, y_variance_rate, unused; };

// A cohort is a box of z, birth, x and y that is filled evenly with particles of one weight. Its
// last birth is the sum of `last_birth` and `last_birth_rest`, which keeps it exact in float32.
template <class T>
struct CohortRelease { T z, z_span, last_birth, birth_span; };
template <class T>
struct CohortArea { T x, x_span, y, y_span; };
template <class T>
struct CohortWeight { T last_birth_rest, log_weight, source, unused; };

// A bilinear patch of the sink's rate: its value at the lower corner, and its differences.
template <class T>
struct SinkPatch { T rate, by_height, by_step, by_both; };

// The moments are summed from whole numbers: (position - origin) quanta_per_metre.
struct MomentScale { Scalar origin, quanta_per_metre; };

struct Wind {
  int keys, pieces, calm_layers;
  int guide, span;  // for each point of `heights`: the first of so many keys that may hold it
  LogAxis heights;
  Scalar drift;  // a puff's wind, if it is the same at every height; the pieces then hold 0
  Scalar lateral, lateral_ratio, longitudinal_ratio;
};

struct Cohorts {
  int count;
  int keys;  // the cumulative probability before each cohort
  int releases, areas, weights;
};

struct Floor {
  u32 outflow;  // whether particles that settle to it stay there
  int sink_rates;
  LogAxis sink_steps, sink_heights;
  Scalar sink_lowest, sink_depth;
  u32 corrects_travel;  // see `correct_travel` in steps.h
};

struct Grading {
  Scalar youngest;  // steps keep growing in proportion to age from this age on
  Scalar stagger;   // each particle's steps differ by up to this fraction
};

struct Grid {
  Axis x, y, z, ground_x;
  u32 averaged;  // whether any stop has a spread
  int moment_scales;
  int bands;                       // of weight; 0 if particles are only counted
  int sources;                     // that are tallied apart; 0 if none is
  u32 moments, histogram, ground, source_terms;  // where these start among the counters
};

// The tally along paths has a row for each time bin and source. A row has the grid's cells, and then
// these: what is off the grid, what the floor's sink is about to take, and all that was released.
enum PathTerm : int { OFF_GRID, HIDDEN, EVER_RELEASED, PATH_TERMS };

struct Path {
  PathTally tally;
  int cells;
  u32 spreads;   // whether horizontal diffusion decides a particle's cell
  u32 deposits;  // whether EVER_RELEASED differs from the sum of the others
};

struct Params {
  Mixing mixing;
  Wind wind;
  Cohorts cohorts;
  Floor floor;
  Grading grading;
  Grid grid;
  Path path;
  Scalar decay_rate;
};

// A time (in a steady plume, an x) at which particles are tallied. A particle's own stop comes
// earlier by a fraction `plane` of the spread, which averages a result over a window or a bin in x.
struct Stop {
  Scalar time, time_rest;  // their sum, on the run's clock
  Scalar spread, gap, gap_spread;  // the gap is the time since the stop before
};

struct Steps {
  Scalar coarseness;  // of graded steps; 0 if they are not graded
  Scalar longest;
  Scalar slowness;        // local steps: seconds per unit of the clock, typically
  u32 first_step, equal;  // the number of equal steps; 0 if they are graded or local
};

// The rows in which the budget, the cells and the deposit are tallied, each -1 if there is none.
struct Rows {
  int row, output, ground;
  Scalar air_scale, ground_scale;  // ln of the largest weight in the air, and ever released
};

// The bin of time in which a segment is scored along its paths.
struct TimeBin {
  int bin;  // -1 if there is none
  Scalar per_length;
  Scalar bin_scale;  // ln of the largest weight in the air
};

// A part of the way to a stop. Times count back from that, so float32 resolves the latest births.
struct Segment {
  Stop stop;
  Scalar start, end;
  u32 releases;  // whether the particles start afresh
  Interval interval;
  int first_sink;  // of that interval
  Steps steps;
  Rows rows;
  TimeBin scored;
};

// The counters open with one row for each stop. The two CROSS terms give the covariance of a weight
// with its decayed self, for the standard errors.
enum Term : u32 {
  RELEASED, UNDECAYED, REMAINING, SHOWN, OUTSIDE, DEPOSITED, DECAYED, CROSS_AIR, CROSS_GROUND,
  STALLED, TERMS
};

}  // namespace gpurdm
