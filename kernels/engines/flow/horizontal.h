// Horizontal mixing: a Gaussian displacement along a, and then one along b.
//
// Advection crosses a face within a layer, so over a sloping bed a particle's own q jumps there. Mixing
// must cross back in the same way, or the jumps would add up to a vertical diffusivity. So a particle
// keeps its smooth level Q(a, b, c), which is bilinear between the corners of its cell and therefore
// continuous across faces.
//
// It moves as a level current would carry it: da / dx = H(a) / (H0 dx), with H the smooth thickness of
// the layer and H0 the cell's own. That conserves mass and is reversible, so the well-mixed condition
// holds for any displacement, and along one axis the spread does not depend on dt. Land, the bed and
// open edges reflect. A narrower neighbour is entered only if an exponential threshold can pay the
// logarithm of the ratio of widths, so that equal areas are met equally often.
#pragma once
#include "grid.h"

namespace gpurdm {

struct Displacement {
  Position at;
  Real x, y;  // metres still to go
  Real threshold, elapsed;
};

// The smooth interfaces of a layer along one axis: their q at the near face, and its change to the far one.
struct Section {
  Real low, low_rise, high, high_rise;
};

struct Meeting {
  Mask face, low, high;

  GPURDM_INLINE Mask any_side() const { return face | low | high; }
};

// Moves along one axis, until the way is used up or a side of the cell is met. `scale` is 1 / (H0 dx).
GPURDM_HEAVY Meeting slide(const Section& layer, Real scale, Mask moves, Real& way, Real& along, Real& c) {
  const Mask forward = way > 0;
  const Real sign = select(forward, Real(1), -1), low_rise = sign * layer.low_rise, high_rise = sign * layer.high_rise;
  const Real thickness = fma(layer.high_rise - layer.low_rise, along, layer.high - layer.low), gain = high_rise - low_rise;
  const Real over_low = c * thickness, under_high = thickness - over_low, length = select(moves, abs(way) * scale, 0);
  const Real to_face = select(forward, 1 - along, along);
  Real distance = length * thickness * exprel(gain * length);
  Meeting met = {distance > to_face, distance * low_rise > over_low, -distance * high_rise > under_high};
  const Mask meets = met.any_side();
  Real left = select(moves, Real(0), way);
  if (any(meets)) {
    const Real to_low = select(met.low, over_low / low_rise, 2), to_high = select(met.high, under_high / -high_rise, 2);
    distance = select(meets, min(to_face, min(to_low, to_high)), distance);
    met.face = meets & (distance == to_face);
    met.low = meets & (!met.face) & (distance == to_low);
    met.high = meets ^ met.face ^ met.low;
    const Real used = distance * mean_inverse(thickness, fma(gain, distance, thickness));
    left = select(meets, sign * max(length - used, 0) / scale, left);
  }
  way = left;
  along = clamp(fma(sign, distance, along), 0, 1);
  c = select(moves, clamp(fma(-low_rise, distance, over_low) / fma(gain, distance, thickness), 0, 1), c);
  return met;
}

// Moves within one cell, and on into the next. True where it has met a side.
GPURDM_HEAVY Mask displace(const Grid& grid, Displacement& particle, u32 n) {
  constexpr u32 MOST_SIDES = 1 << 20;
  Position& at = particle.at;
  const Record widths = grid.about(at.column, WIDTHS);
  const bool level = grid.layout.level_layers;
  Real low[4] = {0, 0, 0, 0}, high[4] = {1, 1, 1, 1}, per_thickness = 1;  // by corner: (a, b) = 00, 10, 01, 11
  if (!level) {
    const Int slot = grid.base(at.column) + at.layer;
    const i64 east = grid.layers() + 1, north = east * grid.layout.grid.row, first = i64(grid.layout.corners / 4);
    Record records[6];
    gather_records(grid.flow, slot, {first, first + east, first + north, first + north + east, 0, 1}, records);
    per_thickness = 1 / (at_time(records[5], 0, particle.elapsed) - at_time(records[4], 0, particle.elapsed));
    GPURDM_UNROLL for (int corner = 0; corner < 4; ++corner) {
      low[corner] = at_time(records[corner], 0, particle.elapsed);
      high[corner] = at_time(records[corner], 1, particle.elapsed);
    }
  }
  const auto section = [&](int far, int side, Real across) GPURDM_FLAT {
    const Real bottom = between(low[0], low[side], across), top = between(high[0], high[side], across);
    return Section{bottom, between(low[far], low[3], across) - bottom, top, between(high[far], high[3], across) - top};
  };
  const Meeting first = slide(section(1, 2, at.b), per_thickness * widths.field[0], !(particle.x == 0), particle.x, at.a, at.c);
  const Mask on_a = first.any_side();
  const Meeting second = slide(section(2, 1, at.a), per_thickness * widths.field[1], !(on_a | (particle.y == 0)), particle.y, at.b, at.c);
  const Mask meets = on_a | second.any_side();
  if (!any(meets)) return meets;

  const Mask down = first.low | second.low, up = first.high | second.high, sideways = first.face | second.face;
  Mask enters = (down & (at.layer > 0)) | (up & (at.layer < grid.layers() - 1));
  at.layer = at.layer + select(enters, select(up, Int(1), -1), 0);
  at.c = select(down | up, select(down ^ enters, Real(0), 1), at.c);
  if (any(sideways)) {
    // A way that ends on the face has no sign left, but the particle lies on that face.
    const Mask forward = select(on_a, at.a, at.b) > 0.5f;
    const Int side = select(sideways, select(on_a, Int(1), grid.layout.grid.row), 0), next = at.column + select(forward, side, -side);
    const Record there = grid.about(next, WIDTHS), entry = grid.about(next, ENTRY);
    Real threshold = particle.threshold + select(on_a, there.field[3] - widths.field[3], there.field[2] - widths.field[2]);
    if (level) {
      const Real here = at_time(grid.about(at.column, ENTRY), 1, particle.elapsed);
      threshold = threshold + log(max(at_time(entry, 1, particle.elapsed) / here, TINY));
    }
    const Mask crosses = sideways & (threshold > 0) & (to_real(at.layer) >= entry.field[0]);
    const Real face = select(forward ^ crosses, Real(1), 0);
    at.column = select(crosses, next + to_int(entry.field[1]), at.column);
    at.a = select(first.face, face, at.a);
    at.b = select(second.face, face, at.b);
    particle.threshold = select(crosses, threshold, particle.threshold);
    enters = enters | crosses;
  }
  particle.x = select(on_a & !enters, -particle.x, particle.x);
  particle.y = select(second.any_side() & !enters, -particle.y, particle.y);
  return meets & everywhere(n < MOST_SIDES);
}

}  // namespace gpurdm
