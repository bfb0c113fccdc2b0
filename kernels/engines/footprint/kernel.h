// Follows trajectories between a sensor and the ground, back or forward in time, and scores them.
//
// A backward trajectory starts at the sensor. As in Flesch and others (2004), the concentration per unit of
// emission is the mean over trajectories of
//   c = the sum of 2 / w over the touchdowns inside a region,
// and the region's fraction of the flux is the mean of w0 c, where w0 is the trajectory's first w. With a
// deposition velocity v, each touchdown outside the region multiplies the weight of the later ones by
// exp(-2 v / w) (Haeni and others, 2018).
//
// A forward trajectory starts at the ground, and gives the same flux with far less noise. The site is even,
// so one that crosses the sensor's height at a displacement d stands for a release at the sensor less d.
// That place scores 1 for a crossing upward and -1 for one downward, and most of these cancel. With
// deposition it serves only the map, where every touchdown takes its loss: which of them lie outside a
// region is not known until the crossing.
//
// trajectory.h has the steps between these events. Both ways share one loop of steps, and each large
// function is compiled once (GPURDM_COLD). Copies of them would take four times as long to compile, and
// would run no faster.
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
  Real exposure;  // the sum of 2 v / w over all its touchdowns, for deposition
  Int cell;       // successive scores in one cell of the map count as one
  Real in_cell;
  Real score[SLOTS], exposure_inside[SLOTS];  // by region

  // Returns how far a forward trajectory has been upwind of its release. That kind needs no first w,
  // and the state has no room for another field.
  GPURDM_INLINE Real& strayed() { return first_w; }
};

struct Tracker {
  const Launch& launch;
  const Params& params;
  const Scalar* tables;
  Counters& counters;

  GPURDM_COLD Vec4 vec4_at(int table, Int index) const { return gather_vec4(tables + table, index); }

  // These return the table vec4 number n of a run, or of a sensor's segment.
  template <template <class> class Part>
  GPURDM_INLINE Part<Real> of_run(Int row, int n) const { return named<Part>(vec4_at(params.tables.runs, (row << 2) + n)); }
  template <template <class> class Part>
  GPURDM_INLINE Part<Real> of_segment(Int at, int n) const { return named<Part>(vec4_at(params.tables.starts, (at << 1) + n)); }

  GPURDM_INLINE Air<Real> air_of(Int row) const { return of_run<Air>(row, 0); }
  GPURDM_INLINE Stepping<Real> stepping_of(Int row) const { return of_run<Stepping>(row, 1); }
  GPURDM_INLINE Bearing<Real> bearing_of(Int row) const { return of_run<Bearing>(row, 2); }
  GPURDM_INLINE Scoring<Real> scoring_of(Int row) const { return of_run<Scoring>(row, 3); }
  GPURDM_INLINE Start<Real> start_of(Int segment) const { return of_segment<Start>(segment, 0); }
  GPURDM_INLINE Heading<Real> heading_of(Int segment) const { return of_segment<Heading>(segment, 1); }

  GPURDM_COLD void birth_words(const Trajectory& it, u32 block, Word* words) const {
    Stream{launch, it.number}.block(block, BIRTH, words);
  }

  // Draws where on its segment the trajectory starts, and the dither that rounds its scores. They are
  // drawn again whenever they are needed, so that the trajectory need not carry them.
  GPURDM_INLINE void scoring_variates(const Trajectory& it, Real& along, Real& dither) const {
    Word words[4];
    birth_words(it, 1, words);
    along = uniform(words[1]);
    dither = uniform(words[2]);
  }

  // Starts a trajectory at its sensor, or going forward at the ground.
  GPURDM_COLD void begin(Trajectory& it, const Pack& pack) const {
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
    birth_words(it, 0, words);
    birth_words(it, 1, words + 4);
    NormalPerStep::draw(words, normals);
    it.start = search(tables + params.tables.fractions, params.segments, uniform(words[4]), it.row * params.segments);
    const auto start = start_of(it.start);
    it.at.begin(it.layer, params.forward ? air.z0 : start.z, params.forward ? Real(0) : start.wind);
    // The first velocities are Gaussian, with the covariance -u*^2 between u and w. A source emits the
    // rising half of them, which is what the backward score of 2 / w stands for.
    const Real sigma = it.layer.bw / it.at.root_3, rise = params.forward ? abs(normals[0]) : normals[0];
    it.w = sigma * (params.forward ? -rise : rise);
    it.first_w = params.forward ? Real(0) : it.w;
    it.v = normals[1] / sqrt(it.layer.v_precision);
    it.u = it.at.wind - rise / sigma + sqrt(it.layer.u_variance - 1 / (sigma * sigma)) * normals[2];
    it.x = it.y = it.exposure = it.in_cell = 0;
    it.cell = 0;
    GPURDM_UNROLL for (int slot = 0; slot < SLOTS; ++slot) it.score[slot] = it.exposure_inside[slot] = 0;
  }

  // Adds a trajectory's score in one place to the counters. `scale` converts its C/E.
  GPURDM_INLINE void add(const Trajectory& it, u32 word, Int place, Real score, Real scale, Real dither, Mask mask) const {
    add_scores(counters, word, place, params.forward ? Real(0) : score * scale, params.forward ? score : score * it.first_w, dither, mask);
  }

  // Scores an amount in each region and on the map, for a source at (along_wind, across) from the sensor.
  // `loss` is what a touchdown there adds to the exposure.
  GPURDM_COLD void score_at(Trajectory& it, Real along_wind, Real across, Real amount, Real loss, Mask mask) const {
    const auto bearing = bearing_of(it.row);
    const auto start = start_of(it.start);
    const auto path = heading_of(it.start);
    PathSegment segment = {start.x - along_wind * bearing.sine + across * bearing.cosine,
                           start.y - along_wind * bearing.cosine - across * bearing.sine, path.east, path.north, path.length};
    Real along = 0, dither = 0;
    if (params.mapped || (params.deposits && any(segment.length > 0))) scoring_variates(it, along, dither);
    const Real x = fma(along * segment.length, segment.east, segment.x), y = fma(along * segment.length, segment.north, segment.y);
    // With deposition each point of a path has weights of its own, so a trajectory serves one.
    if (params.deposits) segment = {x, y, segment.east, segment.north, 0};
    GPURDM_ROLLED for (int region = 0; region < params.regions; ++region) {
      const Real share = segment.fraction_in(tables + params.tables.regions, params.first_region + region, mask);
      if (!any(share > 0)) continue;
      Real weight = 1;
      if (params.deposits) {
        const Real inside = of_slot(it.exposure_inside, region);
        weight = exp(clamp(inside - it.exposure, -60, 0));
        set_slot(it.exposure_inside, region, fma(share, loss, inside));
      }
      set_slot(it.score, region, fma(share * amount, weight, of_slot(it.score, region)));
    }
    if (params.mapped) {
      const auto scoring = scoring_of(it.row);
      GridCell cell = {to_int(scoring.sensor), mask};
      cell.add_axis(tables, params.x, x);
      cell.add_axis(tables, params.y, y);
      const Mask moved = cell.inside & !(cell.index == it.cell);
      add(it, params.map_word, it.cell, it.in_cell, scoring.map_scale, dither, moved);
      it.in_cell = select(moved, Real(0), it.in_cell) + select(cell.inside, amount * exp(max(-it.exposure, -60)), Real(0));
      it.cell = select(moved, cell.index, it.cell);
    }
  }

  // Scores a backward trajectory's touchdown, and takes the loss of either kind to deposition.
  GPURDM_INLINE void touch_down(Trajectory& it, Mask landed) const {
    const auto scoring = scoring_of(it.row);
    const Real w = select(landed, it.w, Real(1)), loss = select(landed, min(2 * scoring.deposition / w, 60), Real(0));
    if (!params.forward) score_at(it, it.x, it.y, residence(w, scoring.ground_sigma), loss, landed);
    it.exposure = it.exposure + loss;
  }

  // Scores a crossing of the sensor's height, if the straight flight that has just ended at z made one.
  GPURDM_INLINE void cross(Trajectory& it, Stops& stops, Real z, Mask real) const {
    const Mask above = z > stops.sensor, crossed = (above ^ stops.above) & real;
    stops.above = above;
    if (!any(crossed)) return;
    const Real since = select(crossed, (stops.sensor - z) / it.w, Real(0)), x = fma(since, it.u, it.x);
    score_at(it, x, fma(since, it.v, it.y), select(above, Real(1), Real(-1)), 0, crossed & (it.strayed() - x < params.cutoff));
  }

  // Takes up to 16 steps, and returns how far past the ground or the lid the last would have ended.
  GPURDM_COLD Real take_steps(Trajectory& it, u32 number, const Stops& stops) const {
    const Real fourth = it.layer.bw * it.layer.bw * (it.layer.bw * it.layer.bw), dissipation_scale = 1 / (fourth + 1);
    Real noise_scale = it.noise_scale, depth = 0;
    GPURDM_ROLLED for (u32 block = 0; block < BLOCKS_PER_TURN; ++block) {
      Word words[4];
      Stream{launch, it.number}.block(number * BLOCKS_PER_TURN + block, STEP, words);
      GPURDM_UNROLL_STEPS for (int i = 0; i < 4; ++i) it.step(params, it.layer, stops, dissipation_scale, words[i], noise_scale, depth);
    }
    return depth;
  }

  // Takes a batch of steps and any crossing or reflection that ends it. Returns the lanes that go on.
  GPURDM_INLINE Mask turn(Trajectory& it, u32 number, Mask real) const {
    Lid<Real> lid = {1 / TINY, 0, 0, 0};
    if (params.lidded) lid = named<Lid>(vec4_at(params.tables.lids, it.row));
    Stops stops = {lid.z, 0, everywhere(false)};
    if (params.forward) {
      stops.sensor = start_of(it.start).z;
      stops.above = it.at.z > stops.sensor;
    }
    const Real depth = take_steps(it, number, stops);
    if (params.forward) cross(it, stops, select(depth == 0, it.at.z, select(depth > 0, it.layer.z0, lid.z) - depth), real);
    const Mask leaves = (depth < 0) & real, landed = (depth > 0) & real;
    if (params.lidded && any(leaves)) it.reflect_at_lid(it.layer, lid.z, lid.wind, leaves, depth);
    if (any(landed)) {
      const Real left = it.back_to_wall(landed, depth);
      if (!params.forward || params.deposits) touch_down(it, landed & (it.x > -it.fetch));
      it.reflect_at_ground(it.layer, landed, depth, left);
    }
    if (params.forward) {
      cross(it, stops, it.at.z, real);  // a sensor may be within one step of the ground or the lid
      it.strayed() = max(it.strayed(), it.x);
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
      add(it, 0, it.row * params.regions + region, of_slot(it.score, region), 1, dither, pack.counted());
    }
    if (params.mapped) add(it, params.map_word, it.cell, it.in_cell, scoring_of(it.row).map_scale, dither, pack.counted());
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
