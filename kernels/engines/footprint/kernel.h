// Follows trajectories back from a sensor until they pass the fetch, and scores their touchdowns.
//
// As in Flesch and others (2004), the concentration per unit of emission is the mean over trajectories of
//   c = the sum of 2 / w over the touchdowns inside a region,
// and the region's fraction of the flux is the mean of w0 c, where w0 is the trajectory's first w. With a
// deposition velocity v, each touchdown outside the region multiplies the weight of the later ones by
// exp(-2 v / w) (Haeni and others, 2018). trajectory.h has the steps between the touchdowns.
#pragma once
#include "scores.h"
#include "trajectory.h"

namespace gpurdm {

constexpr int BLOCKS_PER_TURN = 4;  // a Philox block serves four steps

struct Trajectory : Motion {
  Number number;  // the trajectory's number in its run, and the run's number
  Int row, start;
  Layer layer;
  Real noise_scale, fetch;  // noise_scale is 0 once the trajectory has ended
  Real first_w;
  Real exposure;       // the sum of 2 v / w over all its touchdowns, for deposition
  Int cell;            // successive touchdowns in one cell of the map count as one score
  Real in_cell;
  Real score[SLOTS], exposure_inside[SLOTS];  // by region
};

struct Tracker {
  const Launch& launch;
  const Params& params;
  const Scalar* tables;
  Counters& counters;

  // These return the table vec4 number n of a run, or of a sensor's segment.
  template <template <class> class Part>
  GPURDM_INLINE Part<Real> of_run(Int row, int n) const { return gather_named<Part>(tables + params.tables.runs, (row << 2) + n); }
  template <template <class> class Part>
  GPURDM_INLINE Part<Real> of_segment(Int at, int n) const { return gather_named<Part>(tables + params.tables.starts, (at << 1) + n); }

  GPURDM_INLINE Air<Real> air_of(Int row) const { return of_run<Air>(row, 0); }
  GPURDM_INLINE Stepping<Real> stepping_of(Int row) const { return of_run<Stepping>(row, 1); }
  GPURDM_INLINE Bearing<Real> bearing_of(Int row) const { return of_run<Bearing>(row, 2); }
  GPURDM_INLINE Scoring<Real> scoring_of(Int row) const { return of_run<Scoring>(row, 3); }
  GPURDM_INLINE Start<Real> start_of(Int segment) const { return of_segment<Start>(segment, 0); }
  GPURDM_INLINE Heading<Real> heading_of(Int segment) const { return of_segment<Heading>(segment, 1); }

  // Draws where on its segment the trajectory starts, and the dither that rounds its scores. They are
  // drawn again whenever they are needed, so that the trajectory need not carry them.
  GPURDM_INLINE void scoring_variates(const Trajectory& it, Real& along, Real& dither) const {
    Word words[4];
    Stream{launch, it.number}.block(1, BIRTH, words);
    along = uniform(words[1]);
    dither = uniform(words[2]);
  }

  // Starts a trajectory at its sensor.
  GPURDM_INLINE void begin(Trajectory& it, const Pack& pack) const {
    const Word particle = pack.number().low;
    it.row = as_int(particle & ((1u << params.run_bits) - 1));
    const auto air = air_of(it.row);
    const auto stepping = stepping_of(it.row);
    const auto bearing = bearing_of(it.row);
    it.number = {((particle >> params.run_bits) + params.first_trajectory) & 0xffffffffu, as_word(to_int(bearing.number))};
    it.layer = {air.z0, air.inverse_length, air.u_variance, stepping.v_precision, air.bw, stepping.largest_sigma, stepping.karman_over_c0};
    it.noise_scale = select(pack.counted(), stepping.noise_scale, Real(0));
    it.fetch = bearing.fetch;

    Word words[8];
    Real normals[4];
    GPURDM_ROLLED for (u32 block = 0; block < 2; ++block) {
      GPURDM_UNROLL for (int i = 0; i < 4; ++i) words[i] = block ? words[4 + i] : Word(0);
      Stream{launch, it.number}.block(block, BIRTH, words + 4);
    }
    NormalPerStep::draw(words, normals);
    it.start = search(tables + params.tables.fractions, params.segments, uniform(words[4]), it.row * params.segments);
    const auto start = start_of(it.start);
    it.at.begin(it.layer, start.z, start.wind);
    // The first velocities are Gaussian, with the covariance -u*^2 between u and w.
    const Real sigma = it.layer.bw / it.at.root_3;
    it.first_w = it.w = sigma * normals[0];
    it.v = normals[1] / sqrt(it.layer.v_precision);
    it.u = it.at.wind - normals[0] / sigma + sqrt(it.layer.u_variance - 1 / (sigma * sigma)) * normals[2];
    it.x = it.y = it.exposure = it.in_cell = 0;
    it.cell = 0;
    GPURDM_UNROLL for (int slot = 0; slot < SLOTS; ++slot) it.score[slot] = it.exposure_inside[slot] = 0;
  }

  GPURDM_INLINE void add_to_map(const Trajectory& it, Real dither, Mask mask) const {
    add_score(counters, params.map_word, it.cell, it.in_cell, scoring_of(it.row).map_scale, it.first_w, dither, mask);
  }

  // Scores a touchdown in each region and on the map.
  GPURDM_COLD void touch_down(Trajectory& it, Mask landed) const {
    const auto bearing = bearing_of(it.row);
    const auto scoring = scoring_of(it.row);
    const auto start = start_of(it.start);
    const auto path = heading_of(it.start);
    const Real sine = bearing.sine, cosine = bearing.cosine, w = select(landed, it.w, Real(1));
    PathSegment segment = {start.x - it.x * sine + it.y * cosine, start.y - it.x * cosine - it.y * sine,
                       path.east, path.north, path.length};
    Real along = 0, dither = 0;
    const Mask deposits = scoring.deposition > 0;
    if (params.mapped || any(deposits & (segment.length > 0))) scoring_variates(it, along, dither);
    const Real x = fma(along * segment.length, segment.east, segment.x), y = fma(along * segment.length, segment.north, segment.y);
    // With deposition each point of a path has weights of its own, so a trajectory serves one.
    segment = {select(deposits, x, segment.x), select(deposits, y, segment.y), segment.east, segment.north,
               select(deposits, Real(0), segment.length)};
    const Real residence_time = residence(w, scoring.ground_sigma), loss = select(landed, min(2 * scoring.deposition / w, 60), Real(0));
    GPURDM_ROLLED for (int region = 0; region < params.regions; ++region) {
      const Real share = segment.fraction_in(tables + params.tables.regions, params.first_region + region, landed);
      if (!any(share > 0)) continue;
      GPURDM_UNROLL for (int slot = 0; slot < SLOTS; ++slot) {
        if (slot != region) continue;
        it.score[slot] = fma(share * residence_time, exp(clamp(it.exposure_inside[slot] - it.exposure, -60, 0)), it.score[slot]);
        it.exposure_inside[slot] = fma(share, loss, it.exposure_inside[slot]);
      }
    }
    if (params.mapped) {
      GridCell cell = {to_int(scoring.sensor), landed};
      cell.add_axis(tables, params.x, x);
      cell.add_axis(tables, params.y, y);
      const Mask moved = cell.inside & !(cell.index == it.cell);
      add_to_map(it, dither, moved);
      it.in_cell = select(moved, Real(0), it.in_cell) + select(cell.inside, residence_time * exp(max(-it.exposure, -60)), Real(0));
      it.cell = select(moved, cell.index, it.cell);
    }
    it.exposure = it.exposure + loss;
  }

  // Takes up to 16 steps, and returns how far past the ground or the lid the last would have ended.
  template <bool LIDDED>
  GPURDM_INLINE Real take_steps(Trajectory& it, u32 number, Real lid) const {
    const Real fourth = it.layer.bw * it.layer.bw * (it.layer.bw * it.layer.bw), dissipation_scale = 1 / (fourth + 1);
    Real noise_scale = it.noise_scale, depth = 0;
    GPURDM_ROLLED for (u32 block = 0; block < BLOCKS_PER_TURN; ++block) {
      Word words[4];
      Stream{launch, it.number}.block(number * BLOCKS_PER_TURN + block, STEP, words);
      GPURDM_UNROLL_STEPS for (int i = 0; i < 4; ++i) it.step<LIDDED>(params, it.layer, lid, dissipation_scale, words[i], noise_scale, depth);
    }
    return depth;
  }

  // Takes a batch of steps and any reflection that ends it. Returns the lanes that go on.
  GPURDM_INLINE Mask turn(Trajectory& it, u32 number, Mask real) const {
    Real depth;
    if (params.lidded) {  // a loop of its own, so that a run with no lid pays nothing
      const auto lid = gather_named<Lid>(tables + params.tables.lids, it.row);
      depth = take_steps<true>(it, number, lid.z);
      const Mask leaves = (depth < 0) & real;
      if (any(leaves)) it.reflect_at_lid(it.layer, lid.z, lid.wind, leaves, depth);
    } else {
      depth = take_steps<false>(it, number, 0);
    }
    const Mask landed = (depth > 0) & real;
    if (any(landed)) {
      const Real left = it.back_to_wall(landed, depth);
      touch_down(it, landed & (it.x > -it.fetch));
      it.reflect_at_ground(it.layer, landed, depth, left);
    }
    const Mask goes = (it.noise_scale > 0) & (it.x > -it.fetch) & (it.at.z < params.top);
    it.noise_scale = select(goes, it.noise_scale, Real(0));
    return goes;
  }

  // Adds a finished trajectory's scores to the counters.
  GPURDM_INLINE void end(const Trajectory& it, const Pack& pack) const {
    Real along, dither;
    scoring_variates(it, along, dither);
    GPURDM_ROLLED for (int region = 0; region < params.regions; ++region) {
      Real score = 0;
      GPURDM_UNROLL for (int slot = 0; slot < SLOTS; ++slot) score = slot == region ? it.score[slot] : score;
      add_score(counters, 0, it.row * params.regions + region, score, 1, it.first_w, dither, pack.counted());
    }
    if (params.mapped) add_to_map(it, dither, pack.counted());
  }
};

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays, Counters& counters) {
  const Tracker tracker = {launch, params, static_cast<const Scalar*>(arrays.of[0]), counters};
  for_groups<Trajectory>(launch, counters, [&](Group<Trajectory>& group) GPURDM_FLAT {
    group.each([&](Trajectory& it, const Pack& pack) GPURDM_FLAT { tracker.begin(it, pack); });
    group.until_done([&](Trajectory& it, u32 number, Mask real) GPURDM_FLAT { return tracker.turn(it, number, real); });
    group.each([&](Trajectory& it, const Pack& pack) GPURDM_FLAT { tracker.end(it, pack); });
  });
}

}  // namespace gpurdm
