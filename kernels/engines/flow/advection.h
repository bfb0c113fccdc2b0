// Advection, cell by cell. With s the integral of dt over the cell's mass (Doos, 1995), the cell
// coordinates move as (da, db, dc) / ds = F(a, b, c).
//
// F is Pollock's (1988) field, in which each flux is linear along its own axis, plus the slopes S of
// the side fluxes across their faces (Brezzi, Douglas and Marini, 1985):
//   da / ds = Fa(a) + Sab(a) (b - 1/2) + Sac(a) (c - 1/2) + Sba' a (1 - a) / 2
//   db / ds = Fb(b) + Sba(b) (a - 1/2) + Sbc(b) (c - 1/2) + Sab' b (1 - b) / 2
//   dc / ds = Fc(c) + (Sac' + Sbc') c (1 - c) / 2
// A prime is the change from one face to the other. The quadratic terms cancel the divergence of the
// slopes, so the flow conserves mass exactly, and the flux through a face is the same from both sides.
//
// A path is a Taylor series in s, of fourth order, over substeps so short that a volume changes by
// under 1e-4. Masses are linear in time. Fluxes are those of the middle of the span that is advected,
// which joins the second half of one step to the first half of the next.
#pragma once
#include "lattice.h"
#include "params.h"

namespace gpurdm {

// In one substep, the velocity's gradient may turn or strain by so much, and a particle may cross so many
// cell widths.
constexpr Scalar MOST_STRAIN = Scalar(0.4), FARTHEST = Scalar(1.25);

// A particle's position on the lattice, and the time for which it is still to be advected. If it has left
// the fluid, the bitwise complement of `at.layer` holds 4 x layer + Fate.
struct Advected {
  Position at;
  Real left;  // seconds
};

// A particle that is being advected.
struct Advection {
  Advected state;
  Real middle, end;  // of the span that is advected, as fractions of the time between the records
};

// The flux through a side face, at the offsets from its middle.
struct Face {
  Real flux, lateral, vertical;

  GPURDM_INLINE Real at(Real sideways, Real upward) const { return fma(lateral, sideways, fma(vertical, upward, flux)); }
};

// One cell coordinate as a polynomial in the fraction of the substep that has gone.
struct Quartic {
  Real x0, x1, x2, x3, x4;

  GPURDM_INLINE Real at(Real t) const { return fma(fma(fma(fma(x4, t, x3), t, x2), t, x1), t, x0); }
  GPURDM_INLINE Real slope(Real t) const { return fma(fma(fma(4 * x4, t, 3 * x3), t, x2 + x2), t, x1); }
  GPURDM_INLINE Real end() const { return at(1); }

  // Returns whether the curve may leave the cell. It lies between its ends and, nearly, the meeting of
  // their tangents.
  GPURDM_INLINE Mask may_leave() const {
    const Real turn = fma(x1, 0.5f, x0);
    return (min(turn, end()) < 0) | (max(turn, end()) > 1);
  }

  // Returns the fraction at which the parabola with the same ends and first slope leaves the cell, or else
  // 2. Sets `upper` if it leaves by the upper face.
  GPURDM_INLINE Real exit(Mask& upper) const {
    const Mask rising = x1 > 0;
    const Real speed = abs(x1), bend = x2 + (x3 + x4), push = select(rising, bend, -bend);
    const Real ahead = select(rising, 1 - x0, x0), squared = fma(4 * push, ahead, x1 * x1);
    const Mask passes = squared > 0;
    const Real both = speed + sqrt(select(passes, squared, fma(-4 * push, 1 - ahead, x1 * x1)));
    upper = !(rising ^ passes);
    return min(select(passes, ahead + ahead, both) / select(passes, both, abs(push + push)), 2);
  }
};

// The path through a cell for one substep.
struct Path {
  Face west, east, south, north;
  Real below, above;  // the fluxes through the other two faces
  Real mass, growth;  // at the start, and per second
  Real s;             // the length of the substep
  Mask last;          // whether it ends the step
  Quartic a, b, c;

  GPURDM_INLINE Path(const Grid& grid, Scalar pace, const Advection& particle) {
    const Position& at = particle.state.at;
    const Cell cell(grid, at);
    const Real middle = particle.middle;
    const auto face = [&](const SideVec<Real>& side, const InTime<Real>& shear) GPURDM_FLAT {
      return Face{at_time(side.flux, middle), at_time(side.lateral, middle), at_time(shear, middle)};
    };
    west = face(cell.side(Cell::WEST), cell.shear(Cell::OWN_SHEAR).a);
    east = face(cell.side(Cell::EAST), cell.shear(Cell::EAST_SHEAR).a);
    south = face(cell.side(Cell::SOUTH), cell.shear(Cell::OWN_SHEAR).b);
    north = face(cell.side(Cell::NORTH), cell.shear(Cell::NORTH_SHEAR).b);
    const MassVec<Real> own = cell.content(Cell::OWN);
    below = at_time(own.upward, middle);
    above = at_time(cell.content(Cell::ABOVE).upward, middle);

    const Real last_mass = at_time(own.mass, particle.end);
    growth = own.mass.change * pace;
    mass = fma(-growth, particle.state.left, last_mass);
    expand(at, particle.state.left * mean_inverse(mass, last_mass));
  }

  GPURDM_INLINE Mask may_leave() const { return a.may_leave() | b.may_leave() | c.may_leave(); }

  // Returns the seconds that a fraction of the substep takes.
  GPURDM_INLINE Real seconds(Real t) const { return mass * (s * t) * exprel(growth * (s * t)); }

 private:
  // Chooses the substep, and finds the path's Taylor coefficients. `whole` is the rest of the step, in s.
  GPURDM_INLINE void expand(const Position& at, Real whole) {
    const Real x = at.a - 0.5f, y = at.b - 0.5f, z = at.c - 0.5f;
    Real sab = east.lateral - west.lateral, sac = east.vertical - west.vertical;
    Real sba = north.lateral - south.lateral, sbc = north.vertical - south.vertical;
    const Real from_west = west.at(y, z), from_south = south.at(x, z), half = 0.5f * (sac + sbc);
    const Real gain_a = east.at(y, z) - from_west, gain_b = north.at(x, z) - from_south, gain_c = above - below;
    const Real u = fma(fma(0.5f * sba, 1 - at.a, gain_a), at.a, from_west);
    const Real v = fma(fma(0.5f * sab, 1 - at.b, gain_b), at.b, from_south);
    const Real w = fma(fma(half, 1 - at.c, gain_c), at.c, below);
    // The gradient of F.
    Real aa = fma(-sba, x, gain_a), ab = fma(sab, at.a, west.lateral), ac = fma(sac, at.a, west.vertical);
    Real bb = fma(-sab, y, gain_b), ba = fma(sba, at.b, south.lateral), bc = fma(sbc, at.b, south.vertical);
    Real cc = fma(-(half + half), z, gain_c);

    // c does not depend on a or b, so the vertical shear strains nothing, and counts as a speed.
    const Real strain = max(max(abs(aa) + abs(ab), abs(ba) + abs(bb)), abs(cc)) + 0.5f * ((abs(sab) + abs(sba)) + (abs(sac) + abs(sbc)));
    const Real speed = max(max(max(abs(u), abs(v)), abs(w)), max(abs(ac), abs(bc)));
    const Real rate = max(strain * (1 / MOST_STRAIN), speed * (1 / FARTHEST));
    last = whole * rate <= 1;
    s = whole;
    if (any(!last)) s = select(last, whole, 1 / rate);
    aa = aa * s, ab = ab * s, ac = ac * s, ba = ba * s, bb = bb * s, bc = bc * s, cc = cc * s;
    sab = sab * s, sac = sac * s, sba = sba * s, sbc = sbc * s;
    const Real bend = -half * s;

    // Each coefficient follows from those before: (n + 1) x[n + 1] = gradient x[n] + quadratic terms.
    const Real a1 = u * s, b1 = v * s, c1 = w * s;
    const auto along_a = [&](Real da, Real db, Real dc) GPURDM_FLAT { return fma(sab, db, fma(sac, dc, -0.5f * sba * da)); };
    const auto along_b = [&](Real da, Real db, Real dc) GPURDM_FLAT { return fma(sba, da, fma(sbc, dc, -0.5f * sab * db)); };
    const Real a2 = 0.5f * fma(aa, a1, fma(ab, b1, ac * c1)), b2 = 0.5f * fma(ba, a1, fma(bb, b1, bc * c1)), c2 = 0.5f * cc * c1;
    const Real p1 = along_a(a1, b1, c1), q1 = along_b(a1, b1, c1), p2 = along_a(a2, b2, c2), q2 = along_b(a2, b2, c2);
    constexpr Scalar THIRD = Scalar(1) / 3;
    const Real a3 = THIRD * fma(aa, a2, fma(ab, b2, fma(ac, c2, a1 * p1)));
    const Real b3 = THIRD * fma(ba, a2, fma(bb, b2, fma(bc, c2, b1 * q1)));
    const Real c3 = THIRD * fma(cc, c2, bend * c1 * c1);
    a = {at.a, a1, a2, a3, 0.25f * fma(aa, a3, fma(ab, b3, fma(ac, c3, fma(a1, p2, a2 * p1))))};
    b = {at.b, b1, b2, b3, 0.25f * fma(ba, a3, fma(bb, b3, fma(bc, c3, fma(b1, q2, b2 * q1))))};
    c = {at.c, c1, c2, c3, 0.25f * fma(cc, c3, (bend + bend) * c1 * c2)};
  }
};

// Advects a particle to the end of its step, if that is one substep within its cell, with the same bits
// that `advect` would give. Returns true for the other particles. `pace` is 1 / the seconds between
// records.
GPURDM_HEAVY Mask advect_within_cell(const Grid& grid, Scalar pace, const Advection& particle, Advected& result) {
  const Path path(grid, pace, particle);
  const Position& at = particle.state.at;
  result = {{at.column, at.layer, path.a.end(), path.b.end(), path.c.end()}, 0};
  return (!path.last) | path.may_leave();
}

// Advects a particle for its n-th substep, or up to a face of its cell. Returns true if it has time left.
GPURDM_INLINE Mask advect(const Grid& grid, Scalar pace, Advection& particle, Advected& result, u32 n) {
  // A particle that circles the edge between four cells crosses them ever faster, and gets nowhere.
  constexpr u32 MOST_SUBSTEPS = 1 << 14;
  const Path path(grid, pace, particle);
  Position& at = particle.state.at;
  Mask upper_a, upper_b, upper_c;
  const Real to_a = path.a.exit(upper_a), to_b = path.b.exit(upper_b), to_c = path.c.exit(upper_c);
  Real t = min(min(to_a, to_b), to_c);
  const Mask meets = (t < 1) & path.may_leave(), on_a = t == to_a, on_b = (!on_a) & (t == to_b);
  const auto of_axis = [&](Real a, Real b, Real c) GPURDM_FLAT { return select(on_a, a, select(on_b, b, c)); };
  const Mask upper = (on_a & upper_a) | (on_b & upper_b) | ((!(on_a | on_b)) & upper_c);
  const Real face = select(upper, Real(1), 0);

  // Newton's method finds the face on the quartic itself.
  const Quartic miss = {of_axis(at.a, at.b, at.c) - face, of_axis(path.a.x1, path.b.x1, path.c.x1), of_axis(path.a.x2, path.b.x2, path.c.x2),
                        of_axis(path.a.x3, path.b.x3, path.c.x3), of_axis(path.a.x4, path.b.x4, path.c.x4)};
  const Real per_slope = 1 / miss.slope(t);
  GPURDM_UNROLL for (int turn = 0; turn < 2; ++turn) t = clamp(t - clamp(miss.at(t) * per_slope, -0.125f, 0.125f), 0, 1);

  // Only the face's own flux lets a particle through, so none passes a wall or is sent straight back.
  const Real x = path.a.at(t) - 0.5f, y = path.b.at(t) - 0.5f, z = path.c.at(t) - 0.5f;
  const Real outflow = select(upper, of_axis(path.east.at(y, z), path.north.at(x, z), path.above),
                              -of_axis(path.west.at(y, z), path.south.at(x, z), path.below));
  const Mask leaves = meets & (outflow > 0) & (abs(miss.at(t)) < Scalar(1e-3));
  // A path that only grazes the face goes on from there.
  t = select(leaves, t, select(meets, max(t, 0.125f), 1));
  const Mask by_a = leaves & on_a, by_b = leaves & on_b, by_c = leaves ^ by_a ^ by_b, ends = path.last & !(leaves | (t < 1));
  const Int sign = select(upper, Int(1), -1);
  const Int column = at.column + select(by_a, sign, select(by_b, sign * grid.layout.lattice.row, 0));
  const Int layer = at.layer + select(by_c, sign, 0);

  // The slot under a column's first is the top of the column before.
  const Scalar* contents = grid.flow + grid.layout.cells + offset_of(&CellEntry<Scalar>::content);
  const InTime<Real> entered = gather_named<MassVec>(contents, first_vec4(grid, column, layer)).mass;
  const Mask gone = entered.start == NO_FLUID;
  const auto moved = [&](const Quartic& axis, Mask crosses) GPURDM_FLAT {
    return select(crosses, select(gone, face, 1 - face), clamp(axis.at(t), 0, 1));
  };
  at = {select(gone, at.column, column + to_int(select(entered.start == GHOST, entered.change, 0))),
        select(gone, at.layer, layer), moved(path.a, by_a), moved(path.b, by_b), moved(path.c, by_c)};
  particle.state.left = select(ends, Real(0), max(particle.state.left - path.seconds(t), 0));
  result = particle.state;
  result.at.layer = select(gone, ((at.layer << 2) + select(by_c & !upper, Int(DEPOSITED), EXITED)) ^ -1, at.layer);
  return (!(ends | gone)) & everywhere(n < MOST_SUBSTEPS);
}

}  // namespace gpurdm
