// What is counted at a stop.
#pragma once
#include "walker.h"
#include "../../core/bins.h"
#include "../../core/polygons.h"

namespace gpurdm {

GPURDM_INLINE Real between_corners(const Record& corners, Real a, Real b) {
  return fma(fma(corners.field[3], b, corners.field[1]), a, fma(corners.field[2], b, corners.field[0]));
}

GPURDM_COLD void record(const Params& params, const Scalar* tables, const Grid& grid, const Walker& particle,
                        Counters& counters) {
  const Tallies& to = params.tallies;
  const Spot& at = particle.spot;
  const Real time = min(particle.time_of(params.move.to), params.move.length);
  const Mask released = (!(particle.fate == WAITING)) & (particle.birth <= time) &
                        (particle.plane >= to.first_plane) & (particle.plane < to.end_plane);
  const Mask afloat = released & (particle.fate == AFLOAT), deposited = released & (particle.fate == DEPOSITED);

  const Real lon = between_corners(grid.about(at.column, 2), at.a, at.b);
  const Real lat = between_corners(grid.about(at.column, 3), at.a, at.b);
  GridCell ground = {0, released}, cell;
  if (to.own_cells) {
    ground.index = at.column;
    cell = {at.column * to.file_layers + to_int(gather(tables + to.layer_in_file, at.layer)), released};
  } else {
    ground.add_axis(tables, to.lon, fma(nearest((lon - to.middle_lon) * (Scalar(1) / 360)), -360, lon));
    ground.add_axis(tables, to.lat, lat);
    const Real share = fma(time, params.move.pace, params.move.share);
    const Int base = grid.base(at.column);
    const Real low = grid.height(base + at.layer, share), z = fma(grid.height(base + at.layer + 1, share) - low, at.c, low);
    cell = ground;
    cell.add_axis(tables, to.vertical, to.from_far_wall ? max(z - grid.height(base, share), 0) : abs(z));
  }

  const Record release = gather_record(tables + params.move.releases, particle.release);
  const Real age = select(afloat, time - particle.birth, particle.note);
  const Real decayed = fma(age, -params.physics.decay_rate, release.field[1]) - select(afloat, Real(to.afloat_scale), 0);
  const int bands = to.bands ? to.bands : 1, width = to.bands ? 2 * to.bands : 1;
  const Weight weight = weigh(bands, decayed, particle.dither);
  const auto total = [&](u32 term, const Weight& each, Mask mask) GPURDM_FLAT {
    to.bands ? counters.total(term * width, bands, each, mask) : counters.count(term, mask);
  };
  const auto score = [&](u32 first, Int index, const Weight& each, Mask mask) GPURDM_FLAT {
    to.bands ? counters.score(first, index * width, each, mask) : counters.bin(first, index, mask);
  };
  if (to.has_cells) {
    const Weight shown = AIR ? weigh(bands, decayed + select(afloat, particle.note, 0), particle.dither) : weight;
    score(to.cells, cell.index, shown, afloat & cell.inside);
  }
  if (!to.has_budget) return;
  total(RELEASED, weigh(bands, release.field[1], particle.dither), released);
  total(REMAINING, weight, afloat);
  total(OUTSIDE, weight, afloat & !cell.inside);
  total(ON_GROUND, weight, deposited);
  total(GONE, weight, released ^ afloat ^ deposited);
  if (to.ground > 0) score(to.ground, ground.index, weight, deposited & ground.inside);
  const Int first_region = to_int(release.field[2]) * to.region_count;
  GPURDM_ROLLED for (int region = 0; region < to.region_count; ++region) {
    const Mask inside = afloat & Polygons{tables + to.polygons}.hold(region, lon, lat, 360);
    if (any(inside)) score(to.regions, first_region + region, weight, inside);
  }
}

}  // namespace gpurdm
