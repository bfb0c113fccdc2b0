// With E a unit exponential, set H = 2 E dt and w = 2 sqrt(K E dt) cos(theta), then fly for one
// unit of pseudo-time with velocity w and acceleration H K'. The flow is reversible and keeps
// volume, so a well-mixed tracer stays so at any dt. docs/methods.md has the derivation.
#pragma once

namespace gpurdm {

// K = v h: the parabola never meets the floor, and has the law of Ermak and Nasstrom's Eq. 25.
GPURDM_INLINE void fly(const OpenColumn& column, OpenColumn::Place& at, Real e_dt, Real cosine) {
  const Real rise = column.params.slope * e_dt;
  at.height = abs(fma(sqrt(rise * at.height), cosine + cosine, at.height + rise));
}

// K = v h (1 - h / depth): a harmonic oscillation about mid-depth, with omega^2 = -2 H K''/2.
GPURDM_INLINE void fly(const ParabolicColumn& column, ParabolicColumn::Place& at, Real e_dt,
                       Real cosine) {
  const Params& params = column.params;
  const Real turns = sqrt(e_dt * (-params.curvature / (PI * PI)));
  const Real phase = 2 * (turns - nearest(turns));
  const Real half_sine = quarter_sin(phase), half_cosine = quarter_cos(phase);
  const Real swing = sqrt(at.height * (params.depth - at.height)) * cosine;  // w / omega
  const Real dz = half_sine * fma(swing + swing, half_cosine, (params.depth - 2 * at.height) * half_sine);
  at.height = clamp(at.height + dz, 0, params.depth);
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
// passage `last - p` is the reverse of p.
GPURDM_INLINE void fly(const TableColumn& column, TableColumn::Place& at, Real e_dt, Real cosine) {
  // Every orbit between walls is periodic. Once a flight has run this long it watches for its
  // own return and drops the whole periods, so it crosses each node at most four more times.
  constexpr int WATCH_FROM = 24;
  const int cells = column.params.cell_count, last = 2 * cells - 1;

  const Real h = e_dt + e_dt;
  Real w = sqrt(column.k(at) * e_dt) * (cosine + cosine), left = 1;
  const Mask upward = w > 0;
  const Real above = at.width - at.offset, twice_pull = (h + h) * at.slope;
  Exit exit(abs(w), w * w, select(upward, twice_pull, -twice_pull),
            select(upward, above, at.offset), select(upward, at.offset, above));

  if (const Mask crosses = exit.time < left; any(crosses)) {
    Mask leaves = crosses;
    Int passage = select(upward, at.cell, last - at.cell), reached = passage, marked = 0;
    Real entry_speed = 0, since_mark = 0;
    Record gate = gather_record(column.gates, passage);
    // Lanes that have finished fly on unrecorded, so that the next passage need not wait for the
    // square roots and the division.
    for (int visited = 0; any(leaves) && visited < WATCH_FROM + 8 * cells + 8; ++visited) {
      // At a jump w^2 gains 2 H (K_after - K_before); a wall is a gain that nothing can pay.
      const Real gain = select(exit.passes, gate.field[2], gate.field[3]);
      const Real beyond = fma(h, gain, exit.squared_speed);
      const Mask enters = beyond > 0;
      passage = select(exit.passes ^ enters, last - passage, passage);
      passage = select(enters, passage + 1, passage);
      gate = gather_record(column.gates, passage);
      const Real squared = select(enters, beyond, exit.squared_speed), speed = sqrt(squared);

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
      exit = Exit(speed, squared, h * gate.field[0], gate.field[1], 0);
      leaves = leaves & (exit.time < left);
    }
    const Mask rising = reached < cells;
    at.cell = select(rising, reached, last - reached);
    column.refresh(at);
    at.offset = select(crosses, select(rising, Real(0), at.width), at.offset);
    w = select(crosses, select(rising, entry_speed, -entry_speed), w);
  }
  at.offset = clamp(fma(fma(0.5f * left, h * at.slope, w), left, at.offset), 0, at.width);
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
    fly(column, motion.place, r[0] * dt, r[1]);
  }
};

}  // namespace gpurdm
