// With E a unit exponential, set H = 2 E dt and w = 2 sqrt(K E dt) cos(theta), then fly for one
// unit of pseudo-time with velocity w and acceleration H K'. The flow is reversible and keeps
// volume, so a well-mixed tracer stays so at any dt. docs/methods.md has the derivation.
#pragma once

namespace gpurdm {

// K = v h: the parabola never meets the floor, and has the law of Ermak and Nasstrom's Eq. 25.
GPURDM_INLINE void fly(const OpenColumn& column, OpenColumn::Place& at, Real e_dt, Real cosine,
                       Real) {
  const Real rise = column.mixing.formula.slope * e_dt;
  at.height = abs(fma(sqrt(rise * at.height), cosine + cosine, at.height + rise));
}

// K = v h (1 - h / depth): a harmonic oscillation about mid-depth, with omega^2 = -2 H K''/2.
GPURDM_INLINE void fly(const ParabolicColumn& column, ParabolicColumn::Place& at, Real e_dt,
                       Real cosine, Real) {
  const Mixing& mixing = column.mixing;
  const Real turns = sqrt(e_dt * (-mixing.formula.curvature / (PI * PI)));
  const Real phase = 2 * (turns - nearest(turns));
  const Real half_sine = quarter_sin(phase), half_cosine = quarter_cos(phase);
  const Real swing = sqrt(at.height * (mixing.depth - at.height)) * cosine;  // w / omega
  const Real dz = half_sine * fma(swing + swing, half_cosine, (mixing.depth - 2 * at.height) * half_sine);
  at.height = clamp(at.height + dz, 0, mixing.depth);
}

// How a parabola leaves its cell, for a particle with `ahead` still to go and `behind` done.
struct Exit {
  Mask passes;  // else it turns, and leaves by the side behind it
  Real squared_speed, time;

  GPURDM_INLINE Exit(Real speed, Real squared, Real twice_push, Real ahead, Real behind) {
    const Real squared_ahead = fma(twice_push, ahead, squared);
    passes = squared_ahead > 0;
    squared_speed = select(passes, squared_ahead, fma(twice_push, -behind, squared));
    // The root that does not cancel. A particle at rest gives NaN, which ends the flight.
    const Real both = speed + sqrt(squared_speed);
    time = select(passes, ahead + ahead, both + both) / select(passes, both, abs(twice_push));
  }
};

// A table: one parabola per cell, until the time is used up. A passage is a cell and a direction.
// They are numbered up the column and back down it, so the next one on is always one more, and
// passage `mirror - p` is the reverse of p. A gate is a passage's record: 2 x slope, width, and
// 2 x the jump in K ahead and behind.
//
// Settling in flight is a potential 2 dt U, with U the integral of w_s / K, taken as linear in
// 1 / K across each cell. H is then the kinetic energy, and the balance exp(-U) holds at any dt.
GPURDM_INLINE void fly(const TableColumn& column, TableColumn::Place& at, Real e_dt, Real cosine,
                       Real dt) {
  // Every orbit between walls is periodic. Once a flight has run this long it watches for its
  // own return and drops the whole periods, so it crosses each node at most four more times.
  constexpr int WATCH_FROM = IN_FLIGHT ? 4 : 24;
  const Mixing& mixing = column.mixing;
  const Int turn = at.first + at.last + 1, mirror = turn + turn - 1;

  const Real k = column.k(at), above = at.width - at.offset;
  Real h = e_dt + e_dt, w = sqrt(k * e_dt) * (cosine + cosine), left = 1;
  const Mask upward = w > 0;
  Real pull = h * at.slope;
  // H on leaving the cell by the side ahead; `h` is that for the side behind.
  Real h_ahead = h;
  const Real weight = (dt + dt) * mixing.settling;
  if constexpr (IN_FLIGHT) {
    const Record detail = column.read(mixing.tables.details, at.cell);  // [2]: 1 / resistance
    const Real k_high = fma(at.slope, at.width, at.k_low);
    const Real rise = weight / (detail.field[2] * at.width * k);
    pull = fma(-rise, at.k_low * k_high, pull);
    const Real h_up = fma(-rise, above * at.k_low, h), h_down = fma(rise, at.offset * k_high, h);
    h_ahead = select(upward, h_up, h_down);
    h = select(upward, h_down, h_up);
  }
  Exit exit(abs(w), w * w, select(upward, pull + pull, -(pull + pull)),
            select(upward, above, at.offset), select(upward, at.offset, above));

  if (const Mask crosses = exit.time < left; any(crosses)) {
    Mask leaves = crosses;
    Int passage = select(upward, at.cell + at.first, mirror - (at.cell + at.first));
    Int reached = passage, marked = 0;
    Real entry_speed = 0, entry_push = 0, since_mark = 0;
    Record gate = column.read(mixing.tables.gates, passage);
    // Lanes that have finished fly on unrecorded, so that the next passage need not wait for the
    // square roots and the division.
    for (int visited = 0; any(leaves) && visited < 8 * mixing.tables.most_cells + 32; ++visited) {
      if constexpr (IN_FLIGHT) h = select(exit.passes, h_ahead, h);
      // At a jump w^2 gains 2 H (K_after - K_before); a wall is a gain that nothing can pay.
      const Real gain = select(exit.passes, gate.field[2], gate.field[3]);
      const Real beyond = fma(IN_FLIGHT ? max(h, TINY) : h, gain, exit.squared_speed);
      const Mask enters = beyond > 0;
      passage = select(exit.passes ^ enters, mirror - passage, passage);
      passage = select(enters, passage + 1, passage);
      gate = column.read(mixing.tables.gates, passage);
      const Real squared = select(enters, beyond, exit.squared_speed), speed = sqrt(squared);
      Real twice_push = h * gate.field[0];
      if constexpr (IN_FLIGHT) {
        // 1 / resistance, signed by the direction; and 2 K at the far side over the width.
        const Record force = column.read(mixing.tables.forces, passage);
        const Real climb = weight / force.field[0];
        twice_push = fma(-climb, force.field[1], twice_push);
        h_ahead = h - climb;
        entry_push = select(leaves, twice_push, entry_push);
      }

      reached = select(leaves, passage, reached);
      entry_speed = select(leaves, speed, entry_speed);
      left = select(leaves, left - exit.time, left);
      if (visited == WATCH_FROM) marked = passage;
      if (visited > WATCH_FROM) {
        since_mark = since_mark + exit.time;
        const Real periods = nearest(left / since_mark - 0.5f);
        const Real rest = clamp(fma(periods, -since_mark, left), 0, min(since_mark, left));
        left = select(leaves & (passage == marked), rest, left);
      }
      exit = Exit(speed, squared, twice_push, gate.field[1], 0);
      leaves = leaves & (exit.time < left);
    }
    const Mask rising = reached < turn;
    at.cell = select(rising, reached, mirror - reached) - at.first;
    column.refresh(at);
    at.offset = select(crosses, select(rising, Real(0), at.width), at.offset);
    w = select(crosses, select(rising, entry_speed, -entry_speed), w);
    if constexpr (IN_FLIGHT) {
      pull = select(crosses, select(rising, Real(0.5f), -0.5f) * entry_push, pull);
    } else {
      pull = h * at.slope;
    }
  }
  at.offset = clamp(fma(fma(0.5f * left, pull, w), left, at.offset), 0, at.width);
}

struct Scheme {
  static constexpr int BLOCKS = 1, STEPS = 2, VARIATES = 2;

  static GPURDM_INLINE void draw(const Word* words, Real* variates) {
    GPURDM_UNROLL for (int i = 0; i < 4; i += 2) {
      variates[i] = exponential(words[i]);
      variates[i + 1] = projected_direction(words[i + 1]);
    }
  }

  static GPURDM_INLINE void step(const Column& column, Motion& motion, Real dt, const Real* r) {
    fly(column, motion.place, r[0] * dt, r[1], dt);
  }
};

}  // namespace gpurdm
