// Tallies particles at the end of a subsegment: the mass budget, the cells, the ground and the regions.
//
// A particle's weight is that of its release times exp(-decay rate x age). Weights are added as integers
// (core/counters.h), so the sums do not depend on the order of the particles.
#pragma once
#include "floor.h"
#include "../../core/bins.h"
#include "../../core/polygons.h"

namespace gpurdm {

GPURDM_INLINE Real between_corners(const BilinearVec<Real>& terms, Real a, Real b) {
  return fma(fma(terms.ab, b, terms.a), a, fma(terms.b, b, terms.constant));
}

// Adds a particle to the mass budget, the cells, the ground and the regions.
GPURDM_COLD void tally_particle(const Launch& launch, const Params& params, const Scalar* tables, const Floor& floor,
                                const Walker& particle, Counters& counters) {
  const Grid& grid = floor.grid;
  const Tallies& to = params.tallies;
  const Position& at = particle.at;
  const Real time = min(particle.time_of(params.subsegment.to), params.subsegment.length);
  const Mask released = (!(particle.fate == WAITING)) & (particle.birth <= time) &
                        (particle.phase >= to.first_phase) & (particle.phase < to.end_phase);
  const Mask in_fluid = released & (particle.fate == IN_FLUID), deposited = released & (particle.fate == DEPOSITED);

  const Real lon = between_corners(grid.of_column(at.column, &ColumnEntry<Scalar>::lon), at.a, at.b);
  const Real lat = between_corners(grid.of_column(at.column, &ColumnEntry<Scalar>::lat), at.a, at.b);
  GridCell ground = {0, released}, cell;
  if (to.own_cells) {
    ground.index = at.column;
    cell = {at.column * to.file_layers + to_int(gather(tables + to.layer_in_file, at.layer)), released};
  } else {
    ground.add_axis(tables, to.lon, fma(nearest((lon - to.middle_lon) * (Scalar(1) / 360)), -360, lon));
    ground.add_axis(tables, to.lat, lat);
    const Real now = time_weight(params.subsegment.flow, time);
    const Int base = grid.base(at.column);
    const Extent layer = grid.extent(base + at.layer, now);
    const Real z = between(layer.bottom, layer.top, at.c);
    cell = ground;
    cell.add_axis(tables, to.vertical, to.from_far_wall ? max(z - at_time(grid.interface(base).z, now), 0) : abs(z));
  }

  const ReleaseVec<Real> release = gather_named<ReleaseVec>(tables + params.subsegment.releases, particle.release << 1);
  const Real age = select(in_fluid, time - particle.birth, particle.age_or_weight);
  const Real decayed = fma(age, -params.physics.decay_rate, release.log_weight) - select(in_fluid, Real(to.log_scale), 0);
  const int bands = to.bands ? to.bands : 1, width = to.bands ? 2 * to.bands : 1;
  const Weight weight = weigh(bands, decayed, particle.dither);
  const auto total = [&](u32 term, const Weight& each, Mask mask) GPURDM_FLAT {
    to.bands ? counters.total(term * width, bands, each, mask) : counters.count(term, mask);
  };
  const auto score = [&](u32 first, Int index, const Weight& each, Mask mask) GPURDM_FLAT {
    to.bands ? counters.score(first, index * width, each, mask) : counters.bin(first, index, mask);
  };
  // The standard errors need each weight times that of its release, which is the square of this one.
  const auto product = [&](u32 first, Int index, Real logarithm, Mask mask) GPURDM_FLAT {
    if (to.products > 0) score(to.products + first, index, weigh(bands, 0.5f * (logarithm + release.log_weight), particle.dither), mask);
  };
  // A step leaves too many particles in the floor's sink. Those that the next one would take are left
  // out of the cells, which then have the true shape; the rest stand for all that were sampled.
  Mask shown = in_fluid;
  if (to.has_cells) {
    if (params.physics.longest_sink > 0) {
      Word words[4];
      particle.draw(launch, 0, purpose(params, FOR_TALLY), words);
      shown = shown & !floor.takes(at, time, particle.last_dt, words);
      total(TERM_SAMPLED, weight, in_fluid);
      total(TERM_SHOWN, weight, shown);
      product(0, int(TERM_SAMPLED), decayed, in_fluid);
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
  product(0, select(in_fluid, Int(int(TERM_REMAINING)), select(deposited, Int(int(TERM_DEPOSITED)), int(TERM_EXITED))), decayed, released);
  product(0, int(TERM_OUTSIDE), decayed, shown & !cell.inside);
  if (to.ground > 0) {
    score(to.ground, ground.index, weight, deposited & ground.inside);
    product(to.ground, ground.index, decayed, deposited & ground.inside);
  }
  const Int source = to_int(release.source), first_region = source * to.region_count;
  if (to.region_count > 0) score(to.sources, source, whole, released);
  GPURDM_ROLLED for (int region = 0; region < to.region_count; ++region) {
    const Mask inside = in_fluid & Polygons{tables + to.polygons}.hold(region, lon, lat, 360);
    if (any(inside)) score(to.regions, first_region + region, weight, inside);
  }
}

}  // namespace gpurdm
