// Steps that a particle's height sets. It sits at its height for the length of its step, then
// jumps. It is therefore met at each height in proportion to the time it spends there, and each wait
// is a stay that it scores along its path.
#pragma once
#include "path.h"

namespace gpurdm {

struct Walker : Particle {
  Leg leg;
  Real carry;     // of Kahan's sum: a step near the ground can be under the rounding of `done`
  Real becalmed;  // steps in a row where there is no wind
  Mask going;

  GPURDM_INLINE void begin(const Segment& segment, const Span& span) {
    leg.begin(span, segment.steps.slowness);
    carry = becalmed = 0;
    going = span.length > 0;
  }

  GPURDM_INLINE void end() { leg.end(*this); }
};

// A particle is stuck after this many steps in all, or in a row where there is no wind.
constexpr u32 MOST_LOCAL_STEPS = 1 << 30, MOST_GROUPS = MOST_LOCAL_STEPS / Scheme::STEPS;
constexpr Scalar MOST_BECALMED = 4096;

GPURDM_INLINE Real step_at(const Column& column, const Place& at, Real longest) {
  return GPURDM_EDDY_STEP ? min(eddy_step(column, at), longest) : longest;
}

// Sits out the wait, and jumps unless the leg ends first. `score(stay, rates, hidden)` scores the wait.
template <class Score>
GPURDM_INLINE void wait_and_jump(const Run& run, const Column& column, [[maybe_unused]] const Segment& segment,
                                 Walker& walker, Real longest, const Real* variates, [[maybe_unused]] Score&& score) {
  Leg& leg = walker.leg;
  const Integrals rates = integrands(run, column, walker.motion.place);
  const Real speed = STEADY ? max(rates.x, TINY) : Real(1);
  const Real left = max(leg.span.length - leg.done, 0), progress = walker.wait * speed;
  Mask jumps = walker.going & (progress < left);
  Real used = select(jumps, walker.wait, select(walker.going, STEADY ? left / speed : left, 0));
  walker.wait = walker.wait - used;
  [[maybe_unused]] const Real age = leg.span.age + leg.done;
  const Real corrected = progress - walker.carry, sum = leg.done + corrected;
  walker.carry = (sum - leg.done) - corrected;
  leg.done = sum;

  const bool settles = MATERIAL && run.params.mixing.settling != 0;
  Motion next = walker.motion;
  Mask lands = everywhere(false);
  if (settles) lands = settle(run, column, next.place, 0.5f * walker.dt);
  Scheme::step(column, next, walker.dt, variates);
  if (settles) lands = lands | settle(run, column, next.place, 0.5f * walker.dt);
  if constexpr (MATERIAL) {
    const Real rate = sink_rate(run, column, segment, walker.motion.place, walker.dt);
    if (PATH && segment.scored.bin >= 0) {
      score(stay_of(run.params, walker.plane, age, used), rates, fma(rate, walker.dt, leg.exposure) > walker.threshold);
    }
    leg.exposure = fma(rate, select(jumps, walker.dt, 0), leg.exposure);
    lands = jumps & (lands | (leg.exposure > walker.threshold));
    used = select(lands, fma(walker.dt, walker.landing_phase - 0.5f, used), used);
    walker.landed = walker.landed | lands;
    jumps = jumps & !lands;
  }
  if constexpr (STEADY) {
    walker.becalmed = select(rates.x > 0, Real(0), walker.becalmed + 1);
    walker.stalled = walker.stalled | (jumps & (walker.becalmed > MOST_BECALMED));
    jumps = jumps & !walker.stalled;
  }
  leg.summed.add(rates, used);
  walker.motion = pick(jumps, next, walker.motion);
  walker.dt = select(jumps, step_at(column, next.place, longest), walker.dt);
  walker.wait = select(jumps, walker.dt, walker.wait);
  walker.going = jumps;
}

GPURDM_INLINE void walk(const Run& run, const Column& column, const Segment& segment, u32 number,
                        Group<Walker>& walkers, Counters& counters) {
  const Steps& steps = segment.steps;
  walkers.until_done([&](Walker& walker, u32 group, Mask counted) GPURDM_FLAT {
    const Leg& leg = walker.leg;
    Real longest = steps.longest;
    if (steps.coarseness > 0) {
      const Real to_go = (leg.span.length + leg.span.beyond - leg.done) * steps.slowness;
      longest = min(leg.graded_step(steps.coarseness, run.params.grading.youngest * steps.slowness,
                                    walker.integrals.age + leg.summed.age, to_go), longest);
    }
    // Each jump is centred on the time that it stands for: a newborn waits half a step, and when
    // age or a new segment changes the step, the wait changes by half as much.
    column.fit(segment.interval, walker.motion.place, select(walker.going, longest, 0),
               leg.span.end + leg.span.length - leg.done);
    const Real dt = select(walker.going, step_at(column, walker.motion.place, longest), walker.dt);
    walker.wait = max(fma(dt - walker.dt, 0.5f, walker.wait), 0);
    walker.dt = dt;

    Draw draw;
    draw.take({run.launch, walker.number}, group, SEGMENT_STEP | number << 8);
    GPURDM_UNROLL_STEPS for (int phase = 0; phase < Scheme::STEPS; ++phase) {
      wait_and_jump(run, column, segment, walker, longest, draw[phase],
                    [&](const Stay& stay, const Integrals& rates, Mask hidden) GPURDM_FLAT {
        Integrals ahead = leg.summed;
        ahead.add(rates, stay.delay);
        score_place(run, column, segment, number, group * Scheme::STEPS + phase, walker, ahead, stay, hidden,
                    counted & walker.going, counters);
      });
    }
    if (group + 1 < MOST_GROUPS) return walker.going;
    walker.stalled = walker.stalled | walker.going;
    return everywhere(false);
  });
}

}  // namespace gpurdm
