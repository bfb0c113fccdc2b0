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

// A table: one parabola per cell, until the time is used up.
GPURDM_INLINE void fly(const TableColumn& column, TableColumn::Place& at, Real e_dt, Real cosine) {
  // Every orbit between walls is periodic. Once a flight has run this long it watches for its
  // own return and drops the whole periods, so it crosses each node at most four more times.
  constexpr int WATCH_FROM = 24;
  const int most_cells = WATCH_FROM + 8 * column.params.cell_count + 8;

  const Real h = e_dt + e_dt;
  Real w = sqrt(column.k(at) * e_dt) * (cosine + cosine);
  Real left = 1, offset = at.offset;
  Real slope = at.slope, width = at.width;
  Int cell = at.cell, marked = 0;
  Real since_mark = 0;
  Record gate;

  for (int visited = 0;; ++visited) {
    // Mirror the cell so that the particle moves forward.
    const Mask upward = w > 0;
    const Real speed = abs(w), pull = h * slope, push = select(upward, pull, -pull);
    const Real ahead = select(upward, width - offset, offset), behind = select(upward, offset, width - offset);
    const Real squared_ahead = fma(push + push, ahead, w * w);
    const Mask passes = squared_ahead > 0;
    const Real squared = select(passes, squared_ahead, fma(push + push, -behind, w * w));
    const Real both = speed + sqrt(squared);
    // The root that does not cancel. A particle at rest gives NaN, which ends the flight.
    const Real time = select(passes, ahead + ahead, both) / select(passes, both, abs(push));
    const Mask leaves = (time < left) & everywhere(visited < most_cells);
    if (!any(leaves)) {
      at.offset = clamp(fma(fma(0.5f * left, pull, w), left, offset), 0, width);
      if (visited > 0) {
        at.cell = cell;
        column.refresh(at);
      }
      return;
    }
    if (visited == 0) gate = gather_record(column.gates, cell);

    const Mask exits_up = !(upward ^ passes);
    // At a jump w^2 gains 2 H (K_after - K_before); a wall is a gain that nothing can pay.
    const Real squared_beyond = fma(h, select(exits_up, gate.field[3], gate.field[2]), squared);
    const Mask enters = squared_beyond > 0, rising = !(exits_up ^ enters);
    const Real new_speed = sqrt(select(enters, squared_beyond, squared));
    cell = select(leaves & enters, select(exits_up, cell + 1, cell - 1), cell);
    gate = gather_record(column.gates, cell);
    slope = gate.field[0];
    width = gate.field[1];
    w = select(leaves, select(rising, new_speed, -new_speed), w);
    offset = select(leaves, select(rising, Real(0), width), offset);
    left = select(leaves, left - time, left);

    if (visited >= WATCH_FROM) {
      const Int entrance = select(rising, cell + cell, cell + cell + 1);
      if (visited == WATCH_FROM) {
        marked = entrance;
      } else {
        since_mark = since_mark + time;
        const Real periods = nearest(left / since_mark - 0.5f);
        const Real rest = clamp(fma(periods, -since_mark, left), 0, min(since_mark, left));
        left = select(leaves & (entrance == marked), rest, left);
      }
    }
  }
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
