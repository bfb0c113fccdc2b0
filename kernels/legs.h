// The two ways to take a particle over one leg. Sums start from zero in each leg, and legs are
// short, so float32 does not lose small increments.
#pragma once
#include "particle.h"

namespace gpurdm {

// Every particle takes the leg's number of steps; a late birth gets shorter ones. Gains follow the
// trapezoidal rule. Settling falls between the mixing steps, and the leg opens and closes with half
// a mixing step (Strang splitting), which smooths the gap or pile that settling leaves at a wall.
GPURDM_INLINE void march(const Stream& stream, const Scalar* tables, const Column& column,
                         const Leg& leg, Particle& particle, Real span) {
  const bool settles = MATERIAL && column.params.settling != 0;
  Motion motion = particle.motion;
  Real dt = span / Scalar(leg.steps), exposure = 0;
  Gains gained = {0, 0, 0}, before = gain_rates(column, tables, leg, motion.place);
  u32 taken = 0;
  const auto land = [&](Mask lands) {
    particle.landed = particle.landed | lands;
    dt = select(lands, Real(0), dt);
  };
  for_steps(stream, leg.first_step, leg.steps + settles, [&](const Real* variates) {
    const Real mixing = settles && (taken == 0 || taken == leg.steps) ? 0.5f * dt : dt;
    const Real sink_before = sink_rate(column, leg, motion.place);
    Scheme::step(column, motion, mixing, variates);
    Real weight_before = 0.5f * mixing, weight_after = weight_before;
    if constexpr (MATERIAL) {
      exposure = fma(sink_before + sink_rate(column, leg, motion.place), weight_before, exposure);
      const Mask lands = (exposure > particle.stamina) & (dt > 0);
      weight_before = select(lands, mixing * particle.landing_phase, weight_before);
      weight_after = select(lands, Real(0), weight_after);
      land(lands);
    }
    if constexpr (WIND || MATERIAL) {
      gained.add(before, weight_before);
      before = gain_rates(column, tables, leg, motion.place);
      gained.add(before, weight_after);
    }
    if (settles && taken++ < leg.steps) {
      // This is the middle of a step, and the landing may lie anywhere in it.
      const Mask lands = settle(column, motion.place, dt) & (dt > 0);
      gained.add(before, select(lands, dt * (particle.landing_phase - 0.5f), 0));
      land(lands);
      before = gain_rates(column, tables, leg, motion.place);
    }
  });
  if constexpr (!WIND && !MATERIAL) gained.add(before, span);
  particle.gains.add(gained, 1);
  particle.stamina = particle.stamina - exposure;
  particle.motion = pick(span > 0, motion, particle.motion);
}

// A particle sits at its height for the length of its step, then jumps. It is therefore met at
// each height in proportion to the time it spends there, whatever sets the step.
GPURDM_INLINE void pace(const Stream& stream, const Scalar* tables, const Column& column,
                        const Leg& leg, u32 leg_number, Particle& particle, Real span) {
  // A particle is stuck after this many steps in all, or in a row where there is no wind.
  constexpr u32 MOST_GROUPS = (1u << 30) / Scheme::STEPS;
  constexpr Scalar MOST_BECALMED = 4096;
  const bool settles = MATERIAL && column.params.settling != 0;
  const auto step_at = [&](const Place& at) {
    return GPURDM_EDDY_STEP ? min(eddy_step(column, at), leg.longest) : Real(leg.longest);
  };

  Mask going = span > 0;
  // Each jump is centred on the time that it stands for: a newborn waits half a step, and when a
  // leg changes the step, the wait changes by half as much.
  const Real dt = select(going, step_at(particle.motion.place), particle.dt);
  particle.wait = max(fma(dt - particle.dt, 0.5f, particle.wait), 0);
  particle.dt = dt;

  Gains gained = {0, 0, 0};
  Real exposure = 0, done = 0, carry = 0, becalmed = 0;
  for (u32 group = 0; any(going) && group < MOST_GROUPS; ++group) {
    const Draw draw(stream, group, PACED_STEP | leg_number << 8);
    GPURDM_UNROLL_STEPS for (int phase = 0; phase < Scheme::STEPS; ++phase) {
      const Gains rates = gain_rates(column, tables, leg, particle.motion.place);
      const Real speed = STEADY ? max(rates.x, TINY) : Real(1);
      const Real left = max(span - done, 0), progress = particle.wait * speed;
      Mask jumps = going & (progress < left);
      Real used = select(jumps, particle.wait, select(going, STEADY ? left / speed : left, 0));
      particle.wait = particle.wait - used;
      // Kahan's sum: a step near the ground can be under the rounding of `done`.
      const Real corrected = progress - carry, sum = done + corrected;
      carry = (sum - done) - corrected;
      done = sum;

      Motion next = particle.motion;
      Mask settled = everywhere(false);
      if (settles) settled = settle(column, next.place, 0.5f * particle.dt);
      Scheme::step(column, next, particle.dt, draw[phase]);
      if (settles) settled = settled | settle(column, next.place, 0.5f * particle.dt);
      if constexpr (MATERIAL) {
        exposure = fma(sink_rate(column, leg, particle.motion.place), used, exposure);
        const Mask lands = (jumps & settled) | (going & (exposure > particle.stamina));
        used = select(lands, used * particle.landing_phase, used);
        particle.landed = particle.landed | lands;
        jumps = jumps & !lands;
      }
      if constexpr (STEADY) {
        becalmed = select(rates.x > 0, Real(0), becalmed + 1);
        particle.stalled = particle.stalled | (jumps & (becalmed > MOST_BECALMED));
        jumps = jumps & !particle.stalled;
      }
      gained.add(rates, used);
      particle.motion = pick(jumps, next, particle.motion);
      particle.dt = select(jumps, step_at(next.place), particle.dt);
      particle.wait = select(jumps, particle.dt, particle.wait);
      going = jumps;
    }
  }
  particle.stalled = particle.stalled | going;
  particle.gains.add(gained, 1);
  particle.stamina = particle.stamina - exposure;
}

}  // namespace gpurdm
