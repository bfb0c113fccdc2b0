// Takes particles through one move, and may tally them at its end. Each cuts its own part of the move
// into equal steps. It is carried to the middle of a step, mixed for the whole step, and carried on
// (Strang splitting). Each of these keeps a mixed tracer mixed.
#pragma once
#include "billiard.h"
#include "sink.h"
#include "tally.h"
#include "../../mixing/flight_own.h"

namespace gpurdm {

struct Mover {
  const Launch& launch;
  const Params& params;
  const Grid& grid;
  Bundle<Walker>& walkers;
  Counters& counters;

  GPURDM_INLINE Real share_at(Real time) const { return fma(time, params.move.pace, params.move.share); }

  // To the middle of the next step, or to the end. Returns whether any has a step to take.
  GPURDM_HEAVY bool carry() const {
    bool busy = false;
    through_queue<Drift, Spot>(
        walkers, counters,
        [&](Walker& walker, Drift& particle, Spot& result) GPURDM_FLAT {
          const Real until = select(walker.steps_left > 0, fma(0.5f - walker.steps_left, walker.step, walker.end), walker.end);
          walker.spot.left = until - walker.clock;
          particle = {result = walker.spot, share_at(0.5f * (until + walker.clock)), share_at(until)};
          walker.clock = until;
          return walker.spot.left > 0;
        },
        [&](Drift& particle, Spot& result, u32 n) GPURDM_FLAT { return drift(grid, params.move.pace, particle, result, n); },
        [&](Walker& walker, Spot result) GPURDM_FLAT {
          if (const Mask leaves = result.layer < 0; any(leaves)) {
            walker.leave(leaves, -result.layer, walker.clock - result.left);
            result.layer = select(leaves, walker.spot.layer, result.layer);
          }
          walker.spot = result;
          walker.dt = select(walker.steps_left > 0, walker.step, 0);
          walker.steps_left = max(walker.steps_left - 1, 0);
          busy |= any(walker.dt > 0);
        });
    return walkers.anyone(busy);
  }

  // Also finds each particle's q, and draws for the whole step.
  GPURDM_HEAVY void mix_sideways(u32 step) const {
    const Physics& physics = params.physics;
    through_queue<Ball, Rest>(
        walkers, counters,
        [&](Walker& walker, Ball& ball, Rest& rest) GPURDM_FLAT {
          const Spot& at = walker.spot;
          rest = {at.column, at.layer, at.a, at.b};
          if (!any(walker.dt > 0)) return everywhere(false);
          const Real share = walker.place.key.share = share_at(walker.clock);
          const Int slot = grid.base(at.column) + at.layer;
          const Real low = grid.q(slot, share), high = grid.q(slot + 1, share);
          walker.place.z = min(fma(high - low, at.c, low), high);

          const Stream stream = {launch, walker.number};
          const u32 purpose = SEGMENT_STEP | params.move.number << 8;
          Word words[4], more[4] = {0, 0, 0, 0};
          stream.block(step, purpose, words);
          if (physics.horizontal > 0 || physics.sink_share > 0) stream.block(step, purpose | 1 << 4, more);
          walker.exponential = exponential(words[0]);
          walker.cosine = projected_direction(words[1]);
          walker.luck = uniform(more[0]);
          if (physics.horizontal == 0) return everywhere(false);

          Real normals[2];
          normal_pair(words + 2, normals);
          // A cell that has fallen dry has no far wall, and none enters or leaves it.
          const Real size = select(at_time(grid.about(at.column, 1), 0, share) > 0, sqrt(2 * physics.horizontal * walker.dt), 0);
          ball = {at.column, at.a, at.b, size * normals[0], size * normals[1], exponential(more[1]), walker.place.z, share};
          const Record sizes = grid.about(at.column, 0);
          rest.a = fma(ball.x, sizes.field[0], at.a);
          rest.b = fma(ball.y, sizes.field[1], at.b);
          return Mask((min(rest.a, rest.b) < 0) | (max(rest.a, rest.b) > 1));
        },
        [&](Ball& ball, Rest& rest, u32 n) GPURDM_FLAT { return roll(grid, ball, rest, n); },
        [&](Walker& walker, const Rest& rest) GPURDM_FLAT {
          walker.spot = {rest.column, rest.layer, rest.a, rest.b, walker.spot.c, 0};
        });
  }

  GPURDM_HEAVY void mix_vertically() const {
    const FlowColumn column = {params.mixing, grid};
    const Physics& physics = params.physics;
    through_queue<FlowColumn::Flight, Landing>(
        walkers, counters,
        [&](Walker& walker, FlowColumn::Flight& flight, Landing& landing) GPURDM_FLAT {
          landing = {0, 0};
          if (!any(walker.dt > 0)) return everywhere(false);
          FlowColumn::Place& at = walker.place;
          at.key.base = grid.base(walker.spot.column);
          at.key.first = to_int(gather(grid.columns, walker.spot.column * 20 + 6));
          at.layer = walker.spot.layer;
          at.settling = physics.settling;
          if constexpr (IN_FLIGHT) at.brink = at_time(grid.about(walker.spot.column, 4), 0, at.key.share);
          return take_off(column, at, walker.exponential * walker.dt, walker.cosine, walker.dt, flight, landing);
        },
        [&](FlowColumn::Flight& flight, Landing& landing, u32 n) GPURDM_FLAT { return cross(column, flight, landing, n); },
        [&](Walker& walker, const Landing& landing) GPURDM_FLAT {
          const Mask mixed = walker.dt > 0;
          if (!any(mixed)) return;
          Spot& at = walker.spot;
          FlowColumn::Place& landed = walker.place;
          land(column, landed, landing, true);
          at.layer = select(mixed, landed.layer, at.layer);
          const Int slot = landed.key.base + at.layer;
          const Real low = grid.q(slot, landed.key.share), high = grid.q(slot + 1, landed.key.share);
          at.c = select(mixed, clamp((landed.z - low) / (high - low), 0, 1), at.c);
          if (physics.sink_share == 0) return;
          const Real chance = chance_to_deposit(grid, physics, landed.key, landed.z, walker.dt);
          walker.leave(mixed & (walker.luck < chance), DEPOSITED, walker.clock);
        });
  }
};

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays, Counters& counters) {
  const auto table = [&](int n) GPURDM_FLAT { return static_cast<const Scalar*>(arrays.of[n]); };
  const Grid grid = {table(1), table(2), table(3), params.layers, params.row};
  for_groups<Walker>(launch, counters, [&](Bundle<Walker>& walkers) GPURDM_FLAT {
    walkers.each([&](Walker& walker, const Pack& pack) GPURDM_FLAT { walker.load(launch, params.move, table(0), params.layers, pack); });
    const Mover mover = {launch, params, grid, walkers, counters};
    for (u32 step = params.move.first_step; mover.carry(); ++step) {
      mover.mix_sideways(step);
      mover.mix_vertically();
    }
    walkers.each([&](Walker& walker, const Pack& pack) GPURDM_FLAT {
      walker.save(launch, pack);
      if (params.tallies.has_budget || params.tallies.has_cells) record(params, table(0), grid, walker, counters);
    });
  });
}

}  // namespace gpurdm
