// Horizontal mixing: a Gaussian displacement along a, and then one along b.
//
// Advection crosses a face within a layer, so over a sloping bed a particle's own q jumps there. Mixing
// must cross back in the same way, or the jumps would add up to a vertical diffusivity. So a particle
// keeps its interpolated vertical coordinate Q(a, b, c), which is bilinear between the corners of its cell and therefore
// continuous across faces.
//
// It moves as a horizontal current would carry it: da / dx = H(a) / (H0 dx), with H the smooth thickness of
// the layer and H0 the cell's own. That conserves mass and is reversible, so the well-mixed condition
// holds for any displacement, and along one axis the spread does not depend on dt. Land, the bed and
// open edges reflect. A uniform variate is the threshold for entering a narrower neighbour: it is divided
// by each ratio of widths and must stay under 1, so that equal areas are met equally often (Metropolis).
#pragma once
#include "grid.h"

namespace gpurdm {

// A layer along one axis, in units of H0 dx: its smooth thickness at the near face, and the rise of its
// two interfaces from there to the far face.
struct Section {
  Real thickness, low_rise, high_rise;
};

// A particle that is being displaced.
struct Displacement {
  Position at;
  Real x, y;  // metres still to go
  Real threshold, time_weight;
  Section section;  // of the axis on which it is about to meet a side
};

// The smooth interfaces of a particle's layer, at the corners (a, b) = 00, 10, 01 and 11 of its cell.
struct SmoothLayer {
  Real low[4], high[4];
  Real per_thickness;  // 1 / H0

  GPURDM_INLINE SmoothLayer(const Grid& grid, const Position& at, Real time_weight) {
    const i64 east = grid.layers() + 1, north = east * grid.layout.grid.row, first = i64(grid.layout.corners / 4);
    enum { CORNERS = 4, LOW_INTERFACE = CORNERS, HIGH_INTERFACE, COUNT };
    Vec4 vec4s[COUNT];
    gather_vec4s(grid.flow, grid.base(at.column) + at.layer, {first, first + east, first + north, first + north + east, 0, 1}, vec4s);
    per_thickness = 1 / (at_time(named<InterfaceVec>(vec4s[HIGH_INTERFACE]).q, time_weight) - at_time(named<InterfaceVec>(vec4s[LOW_INTERFACE]).q, time_weight));
    GPURDM_UNROLL for (int corner = 0; corner < CORNERS; ++corner) {
      low[corner] = at_time(named<CornerVec>(vec4s[corner]).low, time_weight);
      high[corner] = at_time(named<CornerVec>(vec4s[corner]).high, time_weight);
    }
  }

  // Returns the layer along one axis. `far` is the corner that lies along that axis from the first, and
  // `side` the one across it.
  GPURDM_INLINE Section section(int far, int side, Real across, Real per_width) const {
    const Real bottom = between(low[0], low[side], across), top = between(high[0], high[side], across);
    const Real scale = per_thickness * per_width;
    return {(top - bottom) * scale, (between(low[far], low[3], across) - bottom) * scale, (between(high[far], high[3], across) - top) * scale};
  }
};

// Moves along one axis as if the cell had no sides. Returns true if the result is not valid, because
// it lies outside the cell or the layer thickens too fast for the series.
GPURDM_INLINE Mask slide_freely(const Section& layer, Real length, Real& along, Real& c) {
  const Real gain = layer.high_rise - layer.low_rise, thickness = fma(gain, along, layer.thickness);
  const Real growth = gain * length, distance = length * thickness * small_exprel(growth);
  along = along + distance;
  c = select(length == 0, c, fma(-layer.low_rise, distance, c * thickness) / fma(gain, distance, thickness));
  return (min(along, c) < 0) | (max(along, c) > 1) | (abs(growth) > 0.35f);
}

// Finishes the displacement along each axis in turn, unless that would meet a side of the cell. Returns
// true if it would.
GPURDM_HEAVY Mask displace_within_cell(const Grid& grid, const WidthsVec<Real>& widths, Displacement& particle) {
  Position& at = particle.at;
  Real a = at.a, b = at.b;
  Mask on_a, meets;
  if (grid.layout.z_levels) {
    a = fma(particle.x, widths.per_dx, a), b = fma(particle.y, widths.per_dy, b);
    on_a = (a < 0) | (a > 1);
    meets = on_a | (b < 0) | (b > 1);
    particle.section = {select(on_a, widths.per_dx, widths.per_dy), 0, 0};
  } else {
    const SmoothLayer layer(grid, at, particle.time_weight);
    Real c = at.c;
    const Section first = layer.section(1, 2, b, widths.per_dx);
    on_a = slide_freely(first, particle.x, a, c);
    at.c = select(on_a, at.c, c);
    const Section second = layer.section(2, 1, a, widths.per_dy);
    meets = on_a | slide_freely(second, particle.y, b, c);
    at.c = select(meets, at.c, c);
    particle.section = {select(on_a, first.thickness, second.thickness), select(on_a, first.low_rise, second.low_rise),
                        select(on_a, first.high_rise, second.high_rise)};
  }
  at.a = select(on_a, at.a, a);
  at.b = select(meets, at.b, b);
  particle.x = select(on_a, particle.x, 0);
  return meets;
}

// What a particle has met: a side face, or the low or the high interface of its layer.
struct Meeting {
  Mask face, low, high;
};

// Moves along one axis, until the `remaining` metres are used up or a side of the cell is met.
GPURDM_INLINE Meeting slide(const Section& layer, Real& remaining, Real& along, Real& c) {
  const Mask forward = remaining > 0;
  const Real sign = select(forward, Real(1), -1), low_rise = sign * layer.low_rise, high_rise = sign * layer.high_rise;
  const Real thickness = fma(layer.high_rise - layer.low_rise, along, layer.thickness), gain = high_rise - low_rise;
  const Real over_low = c * thickness, under_high = thickness - over_low, length = abs(remaining);
  const Real to_face = select(forward, 1 - along, along), whole = length * thickness * exprel(gain * length);
  const Real to_low = select(low_rise > 0, over_low / low_rise, 2), to_high = select(high_rise < 0, under_high / -high_rise, 2);
  const Real distance = min(min(to_face, whole), min(to_low, to_high)), there = fma(gain, distance, thickness);
  const Mask meets = distance < whole, face = meets & (distance == to_face), low = (meets ^ face) & (distance == to_low);
  remaining = select(meets, sign * max(fma(-distance, mean_inverse(thickness, there), length), 0), 0);
  along = clamp(fma(sign, distance, along), 0, 1);
  c = clamp(fma(-low_rise, distance, over_low) / there, 0, 1);
  return {face, low, Mask(meets ^ face ^ low)};
}

// Takes a particle to the side that it is about to meet, and through it or back. Returns the widths of
// the column that it is then in.
GPURDM_INLINE WidthsVec<Real> meet_side(const Grid& grid, Displacement& particle) {
  Position& at = particle.at;
  const Mask on_b = particle.x == 0;
  Real remaining = select(on_b, particle.y, particle.x), along = select(on_b, at.b, at.a);
  const Mask forward = remaining > 0;
  const Meeting met = slide(particle.section, remaining, along, at.c);
  Mask enters = (met.low & (at.layer > 0)) | (met.high & (at.layer < grid.layers() - 1));
  at.layer = at.layer + select(enters, select(met.high, Int(1), -1), 0);
  at.c = select(met.low | met.high, select(met.low ^ enters, Real(0), 1), at.c);

  const Int side = select(met.face, select(on_b, Int(grid.layout.grid.row), 1), 0), next = at.column + select(forward, side, -side);
  const WidthsVec<Real> here = grid.widths(at.column), there = grid.widths(next);
  const auto narrowness = [&](const WidthsVec<Real>& widths) GPURDM_FLAT { return select(on_b, widths.per_dx, widths.per_dy); };
  Real ours = narrowness(here), theirs = narrowness(there);
  if (grid.layout.z_levels) {
    ours = ours * at_time(grid.stretch(next), particle.time_weight);
    theirs = theirs * at_time(grid.stretch(at.column), particle.time_weight);
  }
  const Real threshold = particle.threshold * (theirs / ours);
  const Mask crosses = met.face & (threshold <= 1) & (to_real(at.layer) >= there.lowest_open);
  at.column = select(crosses, next + to_int(there.ghost_offset), at.column);
  particle.threshold = select(crosses, threshold, particle.threshold);
  along = select(met.face, select(forward ^ crosses, Real(1), 0), along);
  remaining = select(enters | crosses, remaining, -remaining);
  at.a = select(on_b, at.a, along), at.b = select(on_b, along, at.b);
  particle.x = select(on_b, Real(0), remaining), particle.y = select(on_b, remaining, particle.y);
  return {select(crosses, there.per_dx, here.per_dx), select(crosses, there.per_dy, here.per_dy), 0, 0};
}

// Takes a particle past one side, and on until it is about to meet another. Returns true if it is.
GPURDM_INLINE Mask displace(const Grid& grid, Displacement& particle, u32 n) {
  constexpr u32 MOST_SIDES = 1 << 20;
  const WidthsVec<Real> widths = meet_side(grid, particle);
  return displace_within_cell(grid, widths, particle) & everywhere(n < MOST_SIDES);
}

}  // namespace gpurdm
