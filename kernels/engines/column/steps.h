// Steps that end on the stop. Integrals follow the trapezoidal rule. Settling that is not in flight
// falls between the mixing steps, which then run from the middle of one step to the middle of the
// next (Strang splitting); that smooths the gap or pile that settling leaves at a wall.
//
// Where a segment is scored along its paths, each of these usual steps has a moment at which the particle
// is scored, and the steps taken run from one such moment to the next.
#pragma once
#include "path.h"

namespace gpurdm {

struct Walker : Particle {
  Leg leg;
  Real left, equal_step;
  Real unmixed, unsummed;  // the halves of the last step that are still owed
  Real step, mixing;       // the lengths of the step under way, and of its mixing
  Integrals rates;         // at its start
  Stay due;                // to be scored when the step under way ends
  Real overhang;           // from that moment to the end of its usual step

  GPURDM_INLINE void begin(const Segment& segment, const Span& span) {
    leg.begin(span, 1);
    left = span.length;
    equal_step = left / max(Real(Scalar(segment.steps.equal)), 1);
    unmixed = unsummed = 0;
    if constexpr (PATH) due = {0, 0, 0}, overhang = 0;
  }

  GPURDM_INLINE void end() { leg.end(*this); }
};

// Returns whether settling is split from the mixing.
GPURDM_INLINE bool splits(const Run& run) {
  return MATERIAL && !IN_FLIGHT && run.params.mixing.settling != 0;
}

// Takes the length of step n off what is left.
GPURDM_INLINE Real next_step(const Run& run, const Steps& steps, Walker& walker, u32 n) {
  Leg& leg = walker.leg;
  const Real left = walker.left;
  Real dt;
  if (steps.equal > 0) {
    dt = select(left > 0, walker.equal_step, 0);
    walker.left = n + 1 >= steps.equal ? Real(0) : select(left > 0, max(leg.span.length - (leg.done + dt), TINY), 0);
  } else {
    const Real wanted = leg.graded_step(steps.coarseness * walker.stagger, run.params.grading.youngest,
                                        leg.span.age + leg.done, left + leg.span.beyond);
    dt = even_step(left, clamp(wanted, TINY, steps.longest));
    walker.left = select(dt < left, left - dt, 0);
  }
  leg.done = leg.done + dt;
  return dt;
}

// Returns the step to the moment in usual step n, and makes that step's stay due.
GPURDM_INLINE Real next_scored_step(const Run& run, const Steps& steps, Walker& walker, u32 n) {
  const Real age = walker.leg.span.age + walker.leg.done, usual = next_step(run, steps, walker, n);
  walker.due = stay_of(run.params, walker.plane, age, usual);
  const Real dt = walker.overhang + min(max(walker.due.delay, TINY), usual);
  walker.overhang = max(usual - walker.due.delay, 0);
  return dt;
}

// A step leaves too many particles in the floor's sink, where the wind is slow. If h is the true profile
// and S = h / (h + G) the chance to survive, those that will last have the density h (h + G) there, and
// not h^2. So they take the local wind for only the fraction S of a step, and their mean wind so far for
// the rest. Otherwise a cloud would lag by a step's length for each e-folding of its mass.
GPURDM_INLINE void correct_travel(Walker& walker, Real exposure, Real mixing) {
  Leg& leg = walker.leg;
  const Mask corrected = (exposure > 0) & !(leg.exposure > walker.threshold);
  if (!any(corrected)) return;
  const Real mean = (walker.integrals.x - walker.first_x + leg.summed.x) / max(walker.integrals.age + leg.summed.age, TINY);
  const Real excess = mixing * (1 - exp(-min(exposure, 40)));
  leg.summed.x = select(corrected, fma(excess, mean - walker.rates.x, leg.summed.x), leg.summed.x);
}

// Scores any stay that is due, and sums the integrals and the floor's sink up to the middle of step n.
// Returns the time to mix for.
GPURDM_INLINE Real prepare(const Run& run, const Column& column, const Segment& segment, [[maybe_unused]] u32 number,
                           Walker& walker, u32 n, [[maybe_unused]] Counters& counters) {
  Leg& leg = walker.leg;
  Place& place = walker.motion.place;
  Stay due = {0, 0, 0};
  Real dt = 0;
  if (!PATH || segment.scored.bin < 0) {
    dt = next_step(run, segment.steps, walker, n);
  } else if (!splits(run) || n % 2 == 0) {  // in between, the mixing catches up with the settling
    due = walker.due;
    dt = next_scored_step(run, segment.steps, walker, splits(run) ? n / 2 : n);
  }
  const Real mixing = splits(run) ? fma(dt, 0.5f, walker.unmixed) : dt;
  const Real left = PATH ? walker.left + walker.overhang : walker.left;
  column.fit(segment.interval, place, mixing, leg.span.end + left + 0.5f * (splits(run) ? dt + mixing : dt));
  if constexpr (WIND || MATERIAL) {
    walker.rates = integrands(run, column, place);
    if (PATH && any(due.length > 0)) {
      Integrals ahead = leg.summed;
      ahead.add(walker.rates, walker.unsummed);
      const Mask hidden = fma(sink_rate(run, column, segment, place, walker.dt), walker.dt, leg.exposure) > walker.threshold;
      score_place(run, column, segment, number, n, walker, ahead, due, hidden, due.length > 0, counters);
    }
    leg.summed.add(walker.rates, fma(mixing, 0.5f, walker.unsummed));
    walker.unsummed = 0.5f * mixing;
  }
  if constexpr (MATERIAL) {
    const Real rate = sink_rate(run, column, segment, place, mixing);
    leg.exposure = fma(rate, mixing, leg.exposure);
    if constexpr (WIND && !STEADY) {
      if (run.params.floor.corrects_travel) correct_travel(walker, rate * mixing, mixing);
    }
    walker.dt = select(mixing > 0, mixing, walker.dt);
    walker.step = dt;
    walker.mixing = mixing;
  }
  return mixing;
}

// Settles the particle after the mixing, and deposits it if the floor takes it.
GPURDM_INLINE void conclude(const Run& run, const Column& column, Walker& walker) {
  if (run.params.floor.sink_depth == 0 && !splits(run)) return;
  Leg& leg = walker.leg;
  Mask lands = (leg.exposure > walker.threshold) & (walker.mixing > 0);
  Real last_step = walker.mixing;
  Integrals rates = walker.rates;
  if (splits(run)) {
    const Integrals mixed = integrands(run, column, walker.motion.place);
    leg.summed.add(mixed, select(lands, Real(0), walker.unsummed));
    rates = {select(lands, rates.age, mixed.age), select(lands, rates.x, mixed.x),
             select(lands, rates.y_variance, mixed.y_variance)};
    last_step = select(lands, last_step, walker.step);
    lands = lands | (settle(run, column, walker.motion.place, walker.step) & (walker.step > 0));
    walker.unsummed = 0;
    walker.unmixed = 0.5f * walker.step;
  }
  if (!any(lands)) return;
  // The integrals stand at the middle of that step, and the landing may lie anywhere in it.
  leg.summed.add(rates, select(lands, last_step * (walker.landing_phase - 0.5f), 0));
  walker.landed = walker.landed | lands;
  walker.left = select(lands, Real(0), walker.left);
  walker.unmixed = select(lands, Real(0), walker.unmixed);
  walker.unsummed = select(lands, Real(0), walker.unsummed);
  if constexpr (PATH) {
    walker.due.length = select(lands, Real(0), walker.due.length);
    walker.overhang = select(lands, Real(0), walker.overhang);
  }
}

GPURDM_INLINE void walk(const Run& run, const Column& column, const Segment& segment, u32 number,
                        Group<Walker>& walkers, Counters& counters) {
  if constexpr (!WIND && !MATERIAL) {
    if (segment.steps.equal > 0) {
      walkers.each([&](Walker& walker, const Pack&) GPURDM_FLAT {
        column.fit(segment.interval, walker.motion.place, walker.equal_step, 0);
      });
      return take_counted_steps(walkers, column, counters, segment.steps.first_step, segment.steps.equal,
                                [](const Walker& walker, u32) GPURDM_FLAT { return walker.equal_step; });
    }
  }
  take_steps(
      walkers, column, counters, SEGMENT_STEP | number << 8,
      [&](Walker& walker, u32 n) GPURDM_FLAT { return prepare(run, column, segment, number, walker, n, counters); },
      [&]([[maybe_unused]] Walker& walker) GPURDM_FLAT {
        if constexpr (MATERIAL) conclude(run, column, walker);
      });
}

}  // namespace gpurdm
