// The two ways to take a particle over one segment. Sums start from zero in each, and segments are
// short, so float32 does not lose small increments.
#pragma once
#include "particle.h"

namespace gpurdm {

// A particle's own part of a segment, on the run's clock.
struct Span {
  Real length;
  Real age;     // at its start
  Real end;     // before the segment's stop
  Real beyond;  // from its end to the particle's own stop
};

// A cloud is sharpest just after its birth, and the cells that it is counted in are sharp too. So
// steps triple from a tiny first one, then go as the square root of the age, and last as that of
// the time to go. Both are given as shares of the age at the stop, as is the result. The step
// depends on no height, which keeps a mixed tracer mixed.
GPURDM_INLINE Real graded_step(Real coarseness, Real youngest, Real age, Real to_go) {
  const Real scale = min(max(youngest, 4 * age), 1), least = coarseness * coarseness;
  const Real step = coarseness * sqrt(min(fma(least, scale, age) * scale, max(to_go, least)));
  return min(step, fma(least * least, scale, 2 * age));
}

// Steps that end on the stop. Integrals follow the trapezoidal rule. Settling that is not in flight
// falls between the mixing steps, which then run from the middle of one step to the middle of the
// next (Strang splitting); that smooths the gap or pile that settling leaves at a wall.
GPURDM_INLINE void step_to_stop(const Run& run, Column& column,
                         const Segment& segment, u32 number, Particle& particle, const Span& span) {
  const Params& params = run.params;
  Motion motion = particle.motion;
  const Real equal_step = span.length / max(Real(Scalar(segment.steps.equal)), 1);
  if constexpr (!WIND && !MATERIAL) {
    if (segment.steps.equal > 0) {
      column.fit(segment.interval, motion.place, equal_step, 0);
      for_steps(run.stream, segment.steps.first_step, segment.steps.equal,
                [&](const Real* variates) { Scheme::step(column, motion, equal_step, variates); });
      particle.motion = motion;
      return;
    }
  }

  const bool splits = MATERIAL && !IN_FLIGHT && params.mixing.settling != 0;
  const Real horizon = max(span.age + span.length + span.beyond, TINY), per_horizon = 1 / horizon;
  const Real coarseness = segment.steps.coarseness * particle.stagger;
  const Real youngest = max(params.grading.youngest * per_horizon, Scalar(1e-9));
  Real left = span.length, done = 0, exposure = 0;
  Real unmixed = 0, unsummed = 0;  // the halves of the last step that are still owed
  Integrals summed = {0, 0, 0};
  for (u32 group = 0; any((left > 0) | (unmixed + unsummed > 0)); ++group) {
    const Draw draw(run.stream, group, SEGMENT_STEP | number << 8);
    GPURDM_UNROLL_STEPS for (int phase = 0; phase < Scheme::STEPS; ++phase) {
      Real dt;
      if (segment.steps.equal > 0) {
        const bool last = group * Scheme::STEPS + phase + 1 >= segment.steps.equal;
        dt = select(left > 0, equal_step, 0);
        left = last ? Real(0) : select(left > 0, max(span.length - (done + dt), TINY), 0);
      } else {
        const Real wanted = horizon * graded_step(coarseness, youngest, (span.age + done) * per_horizon,
                                                  (left + span.beyond) * per_horizon);
        dt = left / max(nearest(left / clamp(wanted, TINY, segment.steps.longest) + 0.499f), 1);
        left = select(dt < left, left - dt, 0);
      }
      done = done + dt;
      const Real mixing = splits ? fma(dt, 0.5f, unmixed) : dt;
      column.fit(segment.interval, motion.place, mixing,
                 span.end + left + (splits ? 0.5f * (dt + mixing) : 0.5f * dt));
      Integrals rates = integrands(run, column, motion.place);
      if constexpr (WIND || MATERIAL) {
        summed.add(rates, fma(mixing, 0.5f, unsummed));
        unsummed = 0.5f * mixing;
      }
      if (!any(mixing > 0)) break;

      if constexpr (MATERIAL) {
        exposure = fma(sink_rate(run, column, segment, motion.place, mixing), mixing, exposure);
        particle.dt = select(mixing > 0, mixing, particle.dt);
      }
      Scheme::step(column, motion, mixing, draw[phase]);
      if constexpr (MATERIAL) {
        Mask lands = (exposure > particle.threshold) & (mixing > 0);
        Real last_step = mixing;
        if (splits) {
          const Integrals mixed = integrands(run, column, motion.place);
          summed.add(mixed, select(lands, Real(0), unsummed));
          rates = {select(lands, rates.age, mixed.age), select(lands, rates.x, mixed.x),
                   select(lands, rates.y_variance, mixed.y_variance)};
          last_step = select(lands, mixing, dt);
          lands = lands | (settle(run, column, motion.place, dt) & (dt > 0));
          unsummed = 0;
          unmixed = 0.5f * dt;
        }
        if (any(lands)) {
          // The integrals stand at the middle of that step, and the landing may lie anywhere in it.
          summed.add(rates, select(lands, last_step * (particle.landing_phase - 0.5f), 0));
          particle.landed = particle.landed | lands;
          left = select(lands, Real(0), left);
          unmixed = select(lands, Real(0), unmixed);
          unsummed = select(lands, Real(0), unsummed);
        }
      }
    }
  }
  particle.integrals.add(summed, 1);
  particle.threshold = particle.threshold - exposure;
  particle.motion = motion;
}

// A particle sits at its height for the length of its step, then jumps. It is therefore met at
// each height in proportion to the time it spends there, whatever sets the step.
GPURDM_INLINE void step_locally(const Run& run, Column& column,
                        const Segment& segment, u32 number, Particle& particle, const Span& span) {
  // A particle is stuck after this many steps in all, or in a row where there is no wind.
  constexpr u32 MOST_GROUPS = (1u << 30) / Scheme::STEPS;
  constexpr Scalar MOST_BECALMED = 4096;
  const Params& params = run.params;
  const bool settles = MATERIAL && params.mixing.settling != 0;
  const Real horizon = max((span.age + span.length + span.beyond) * segment.steps.slowness, TINY);
  const Real per_horizon = 1 / horizon;
  const Real youngest = max(params.grading.youngest * segment.steps.slowness * per_horizon, Scalar(1e-9));

  Mask going = span.length > 0;
  Integrals summed = {0, 0, 0};
  Real exposure = 0, done = 0, carry = 0, becalmed = 0, longest = segment.steps.longest;
  const auto step_at = [&](const Place& at) {
    return GPURDM_EDDY_STEP ? min(eddy_step(column, at), longest) : longest;
  };
  for (u32 group = 0; any(going) && group < MOST_GROUPS; ++group) {
    if (segment.steps.coarseness > 0) {
      const Real age = (particle.integrals.age + summed.age) * per_horizon;
      const Real to_go = (span.length + span.beyond - done) * segment.steps.slowness * per_horizon;
      longest = horizon * graded_step(segment.steps.coarseness, youngest, age, to_go);
      longest = min(longest, segment.steps.longest);
    }
    // Each jump is centred on the time that it stands for: a newborn waits half a step, and when
    // age or a new segment changes the step, the wait changes by half as much.
    column.fit(segment.interval, particle.motion.place, select(going, longest, 0),
               span.end + span.length - done);
    const Real dt = select(going, step_at(particle.motion.place), particle.dt);
    particle.wait = max(fma(dt - particle.dt, 0.5f, particle.wait), 0);
    particle.dt = dt;

    const Draw draw(run.stream, group, SEGMENT_STEP | number << 8);
    GPURDM_UNROLL_STEPS for (int phase = 0; phase < Scheme::STEPS; ++phase) {
      const Integrals rates = integrands(run, column, particle.motion.place);
      const Real speed = STEADY ? max(rates.x, TINY) : Real(1);
      const Real left = max(span.length - done, 0), progress = particle.wait * speed;
      Mask jumps = going & (progress < left);
      Real used = select(jumps, particle.wait, select(going, STEADY ? left / speed : left, 0));
      particle.wait = particle.wait - used;
      // Kahan's sum: a step near the ground can be under the rounding of `done`.
      const Real corrected = progress - carry, sum = done + corrected;
      carry = (sum - done) - corrected;
      done = sum;

      Motion next = particle.motion;
      Mask lands = everywhere(false);
      if (settles) lands = settle(run, column, next.place, 0.5f * particle.dt);
      Scheme::step(column, next, particle.dt, draw[phase]);
      if (settles) lands = lands | settle(run, column, next.place, 0.5f * particle.dt);
      if constexpr (MATERIAL) {
        const Real rate = sink_rate(run, column, segment, particle.motion.place, particle.dt);
        exposure = fma(rate, select(jumps, particle.dt, 0), exposure);
        lands = jumps & (lands | (exposure > particle.threshold));
        used = select(lands, fma(particle.dt, particle.landing_phase - 0.5f, used), used);
        particle.landed = particle.landed | lands;
        jumps = jumps & !lands;
      }
      if constexpr (STEADY) {
        becalmed = select(rates.x > 0, Real(0), becalmed + 1);
        particle.stalled = particle.stalled | (jumps & (becalmed > MOST_BECALMED));
        jumps = jumps & !particle.stalled;
      }
      summed.add(rates, used);
      particle.motion = pick(jumps, next, particle.motion);
      particle.dt = select(jumps, step_at(next.place), particle.dt);
      particle.wait = select(jumps, particle.dt, particle.wait);
      going = jumps;
    }
  }
  particle.stalled = particle.stalled | going;
  particle.integrals.add(summed, 1);
  particle.threshold = particle.threshold - exposure;
}

}  // namespace gpurdm
