// Tallies particles at the end of a subsegment, in the mass budget, the cells, the ground and the regions. Time
// means and exposure are scored at every step.
//
// A particle's weight is that of its release times exp(-decay rate x age). Weights are added as integers
// (core/counters.h), so the sums do not depend on the order of the particles.
#pragma once
#include "floor.h"
#include "../../core/bins.h"
#include "../../core/path_tally.h"
#include "../../core/polygons.h"

namespace gpurdm {

GPURDM_INLINE Real between_corners(const BilinearVec<Real>& terms, Real a, Real b) {
  return fma(fma(terms.ab, b, terms.a), a, fma(terms.b, b, terms.constant));
}

// A particle's longitude and latitude, and its cells on the ground and in the output's grid.
struct Located {
  Real lon, lat;
  GridCell ground, cell;
};

GPURDM_COLD Located locate(const Params& params, const Scalar* tables, const Grid& grid, const Position& at, Real time, Mask wanted) {
  const Tallies& to = params.tallies;
  Located found = {0, 0, {at.column, wanted}, {0, wanted}};
  if (!to.own_cells || to.region_count > 0) {
    found.lon = between_corners(grid.of_column(at.column, &ColumnEntry<Scalar>::lon), at.a, at.b);
    found.lat = between_corners(grid.of_column(at.column, &ColumnEntry<Scalar>::lat), at.a, at.b);
  }
  if (to.own_cells) {
    found.cell.index = at.column * to.file_layers + to_int(gather(tables + to.layer_in_file, at.layer));
    return found;
  }
  found.ground.index = 0;
  found.ground.add_axis(tables, to.lon, fma(nearest((found.lon - to.middle_lon) * (Scalar(1) / 360)), -360, found.lon));
  found.ground.add_axis(tables, to.lat, found.lat);
  found.cell = found.ground;
  if (to.vertical.bins > 0) {
    const Real now = time_weight(params.subsegment.flow, time);
    const Int base = grid.base(at.column);
    const Extent layer = grid.extent(base + at.layer, now);
    const Real z = between(layer.bottom, layer.top, at.c);
    found.cell.add_axis(tables, to.vertical, to.from_far_wall ? max(z - at_time(grid.interface(base).z, now), 0) : abs(z));
  }
  return found;
}

GPURDM_INLINE ReleaseVec<Real> release_of(const Params& params, const Scalar* tables, const Walker& particle) {
  return gather_member<ReleaseEntry, ReleaseVec>(tables + params.subsegment.releases, &ReleaseEntry<Scalar>::release, particle.release);
}

// A step leaves too many particles in the floor's sink. Those that the next one would take are hidden from the
// cells, which then have the true shape; the rest are shown, and stand for all that were sampled.
GPURDM_INLINE Mask is_hidden(const Launch& launch, const Params& params, const Floor& floor, const Walker& particle, u32 draw, Real time) {
  Word words[4];
  particle.draw(launch, draw, purpose(params, FOR_TALLY), words);
  return floor.takes(particle.at, time, particle.last_dt, words);
}

// Scores a particle that has ended a step in the time mean and in the exposure.
GPURDM_COLD void score_particle(const Launch& launch, const Params& params, const Scalar* tables, const Floor& floor, const Walker& particle,
                                u32 step, Counters& counters) {
  const Tallies& to = params.tallies;
  const Mask in_fluid = particle.usual > 0;
  if (!any(in_fluid)) return;
  const GridCell cell = locate(params, tables, floor.grid, particle.at, particle.clock, in_fluid).cell;
  Int index = select(cell.inside, cell.index + int(PATH_CELLS), int(PATH_OUTSIDE));
  const bool has_sink = params.physics.longest_sink > 0;
  if (has_sink) index = select(is_hidden(launch, params, floor, particle, step + 1, particle.clock), Int(int(PATH_HIDDEN)), index);
  Real logarithm = 0;
  if (to.bands > 0 || to.by_source) {
    const ReleaseVec<Real> release = release_of(params, tables, particle);
    logarithm = fma(particle.clock - particle.birth, -params.physics.decay_rate, release.log_weight) + (AIR ? particle.age_or_weight : Real(0));
    if (to.by_source) index = index + to_int(release.source) * (to.cell_count + int(PATH_CELLS));
  }
  const auto score = [&](const PathScores& scores, Real seconds) GPURDM_FLAT {
    score_path(counters, scores.tally, particle.number, index, logarithm - scores.log_scale, seconds * scores.per_second, particle.dither,
               has_sink ? in_fluid : cell.inside);
  };
  if (to.mean.tally.batches > 0) score(to.mean, particle.usual);
  if (to.exposure.tally.batches == 0) return;
  Real fluid = 1;
  if (to.fluid_parts > 0) {
    const Real when = time_weight(params.subsegment.flow, particle.clock) * Scalar(to.fluid_parts);
    const Real part = clamp(whole_part(when), 0, Scalar(to.fluid_parts - 1));
    const Int row = select(cell.inside, cell.index, 0) + to_int(part) * to.cell_count;
    const Real now = between(gather(launch.fields[1], 0, row), gather(launch.fields[1], 0, row + to.cell_count), when - part);
    fluid = select(cell.inside, max(now, Scalar(1e-6)), 1);
  }
  score(to.exposure, particle.usual / fluid);
}

// Adds a particle to the mass budget, the cells, the ground and the regions.
GPURDM_COLD void tally_particle(const Launch& launch, const Params& params, const Scalar* tables, const Floor& floor,
                                const Walker& particle, Counters& counters) {
  const Tallies& to = params.tallies;
  const Real time = min(particle.time_of(params.subsegment.to), params.subsegment.length);
  const Mask released = (!(particle.fate == WAITING)) & (particle.birth <= time) &
                        (particle.phase >= to.first_phase) & (particle.phase < to.end_phase);
  const Mask in_fluid = released & (particle.fate == IN_FLUID), deposited = released & (particle.fate == DEPOSITED);
  const Located place = locate(params, tables, floor.grid, particle.at, time, released);
  const ReleaseVec<Real> release = release_of(params, tables, particle);
  const Int source = to_int(release.source), group = to.by_source ? source : Int(0), terms = group * int(TERM_COUNT);
  const GridCell cell = {place.cell.index + group * to.cell_count, place.cell.inside};
  const GridCell ground = {place.ground.index + group * to.ground_count, place.ground.inside};
  const Real age = select(in_fluid, time - particle.birth, particle.age_or_weight);
  const Real decayed = fma(age, -params.physics.decay_rate, release.log_weight) - select(in_fluid, Real(to.log_scale), 0);
  const int bands = to.bands ? to.bands : 1, width = to.bands ? 2 * to.bands : 1;
  const Weight weight = weigh(bands, decayed, particle.dither);
  const auto score = [&](u32 first, Int index, const Weight& each, Mask mask) GPURDM_FLAT {
    to.bands ? counters.score(first, index * width, each, mask) : counters.bin(first, index, mask);
  };
  const auto total = [&](u32 term, const Weight& each, Mask mask) GPURDM_FLAT {
    if (to.by_source) return score(0, terms + int(term), each, mask);
    to.bands ? counters.total(term * width, bands, each, mask) : counters.count(term, mask);
  };
  // The standard errors need each weight times that of its release, which is the square of this one.
  const auto product = [&](u32 first, Int index, Real logarithm, Mask mask) GPURDM_FLAT {
    if (to.products > 0) score(to.products + first, index, weigh(bands, 0.5f * (logarithm + release.log_weight), particle.dither), mask);
  };
  Mask shown = in_fluid;
  if (to.has_cells) {
    if (params.physics.longest_sink > 0) {
      shown = shown & !is_hidden(launch, params, floor, particle, 0, time);
      total(TERM_SAMPLED, weight, in_fluid);
      total(TERM_SHOWN, weight, shown);
      product(0, terms + int(TERM_SAMPLED), decayed, in_fluid);
    }
    const Real own = AIR ? decayed + select(in_fluid, particle.age_or_weight, 0) : decayed;
    score(to.cells, cell.index, AIR ? weigh(bands, own, particle.dither) : weight, shown & cell.inside);
    product(to.cells, cell.index, own, shown & cell.inside);
  }
  if (!to.has_budget) return;
  const Weight whole = weigh(bands, release.log_weight, particle.dither);
  total(TERM_RELEASED, whole, released);
  total(TERM_REMAINING, weight, in_fluid);
  total(TERM_OUTSIDE, weight, shown & !cell.inside);
  total(TERM_DEPOSITED, weight, deposited);
  total(TERM_EXITED, weight, released ^ in_fluid ^ deposited);
  product(0, terms + select(in_fluid, Int(int(TERM_REMAINING)), select(deposited, Int(int(TERM_DEPOSITED)), int(TERM_EXITED))), decayed, released);
  product(0, terms + int(TERM_OUTSIDE), decayed, shown & !cell.inside);
  if (to.ground > 0) {
    score(to.ground, ground.index, weight, deposited & ground.inside);
    product(to.ground, ground.index, decayed, deposited & ground.inside);
  }
  const Int first_region = source * to.region_count;
  if (to.region_count > 0) score(to.sources, source, whole, released);
  GPURDM_ROLLED for (int region = 0; region < to.region_count; ++region) {
    const Mask inside = in_fluid & Polygons{tables + to.polygons}.hold(region, place.lon, place.lat, 360);
    if (any(inside)) score(to.regions, first_region + region, weight, inside);
  }
}

}  // namespace gpurdm
