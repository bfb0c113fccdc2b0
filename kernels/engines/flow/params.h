// What a move through a flow needs to know. gpurdm/_engines/flow/plan/packing.py fills it in.
// An `int` named after a table is that table's offset in the first array of Scalars.
#pragma once
#include "../../core/axis.h"
#include "../../mixing/params.h"

namespace gpurdm {

constexpr bool AIR = GPURDM_AIR;  // the vertical coordinate q is a mass per area, and not a height

// The rows of the one field. A particle lies at the fractions A and B across its column. LEVEL is
// its layer plus a third fraction, and TAG is 4 x its release plus its Fate. NOTE is its age when
// it left the fluid; until then, a logarithm of weight that only concentrations carry.
enum Row { COLUMN, A, B, LEVEL, BIRTH_TIME, NOTE, OFFSET, TAG };
enum Fate { AFLOAT, DEPOSITED, EXITED, WAITING };

// A particle's own stop comes earlier than `time` by a share of the spread, its plane.
struct Stop {
  Scalar time, spread;
};

// Times count from the start of the move, which lies between two records.
struct Move {
  Scalar length, longest;  // and its longest step
  Scalar share, pace;      // of the time between the records: at the start, and per second
  Stop from, to;
  u32 number, first_step;  // for the random words
  int releases;            // a record for each: its start, its log weight, its source
  u64 first_particle;
};

struct Physics {
  Scalar horizontal;  // K
  Scalar settling;    // positive sinks
  Scalar deposition, sink_share;  // the velocity, and the part of it that settling does not carry
  Scalar decay_rate;
};

struct Tallies {
  u32 has_budget, has_cells;
  Scalar first_plane, end_plane;  // of those whose stop lies within the move
  int bands;                      // of weight; 0 if particles are only counted
  Scalar afloat_scale;            // ln of the largest weight in the fluid
  u32 own_cells, from_far_wall;   // a height over a sea bed
  Axis lon, lat, vertical;
  Scalar middle_lon;
  int file_layers, layer_in_file;
  int polygons, region_count;
  u32 regions, cells, ground;  // where these start among the counters
};

struct Params {
  Mixing mixing;
  int layers, row;  // and the columns in a row of the grid
  Move move;
  Physics physics;
  Tallies tallies;
};

// The counters open with these.
enum Term : u32 { RELEASED, REMAINING, OUTSIDE, ON_GROUND, GONE, TERMS };

}  // namespace gpurdm
