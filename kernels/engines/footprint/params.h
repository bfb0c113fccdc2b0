// The parameters and tables of a block of runs. A run is one sensor in one record of the tower.
// Its velocities are in units of that record's u*.
#pragma once
#include "../../core/axis.h"

namespace gpurdm {

// Each run has the following four table vec4s, which `Run` puts in order.
template <class T>
struct Air {
  T z0, inverse_length;  // 1 / L
  T u_variance, bw;      // bw is sigma_w at the ground
};

template <class T>
struct Stepping {
  T v_precision;     // 1 / the variance of v
  T largest_sigma;   // the step is set by sigma_w, or by this if it is less
  T karman_over_c0;  // k / C0
  T noise_scale;     // sqrt(2 h / T_L), for a step h
};

template <class T>
struct Bearing {
  T sine, cosine;  // of the direction that the wind comes from
  T fetch;         // how far upwind a trajectory goes
  T number;  // of the run among all, for its random words
};

template <class T>
struct Scoring {
  T deposition;    // velocity
  T map_scale;     // from the run's u* to the map's one speed
  T ground_sigma;  // sigma_w at z0
  T sensor;
};

template <class T>
struct Run {
  Air<T> air;
  Stepping<T> stepping;
  Bearing<T> bearing;
  Scoring<T> scoring;
};

// A sensor's path is cut into horizontal segments, and each segment has the following two vec4s.
template <class T>
struct Start {
  T z, wind, x, y;
};

template <class T>
struct Heading {
  T east, north, length, unused;
};

template <class T>
struct SensorSegment {
  Start<T> start;
  Heading<T> heading;
};

template <class T>
struct Lid {
  T z, wind, unused, also_unused;
};

// The offset of each table. `fractions` holds the fraction of a path's length that lies before each segment.
struct Tables {
  int runs, starts, fractions, regions, lids;
};

struct Params {
  u32 run_bits;  // the low bits of a particle's number are its run, and the rest its trajectory
  u32 first_trajectory;
  int segments;                // of a path, for each run
  int first_region, regions;   // those that this job scores
  int mapped;                  // whether it scores the map
  int lidded;                  // whether the runs have lids
  int deposits;                // whether the material does
  int forward;                 // whether the trajectories go forward in time, from the ground
  u32 map_word;
  Axis x, y;
  Tables tables;
  Scalar noise_cubic[2];  // the coefficients of `increment`, in trajectory.h
  Scalar top;
  Scalar cutoff;  // the case's own fetch, if it gives one: a crossing from farther away does not count
};

}  // namespace gpurdm
