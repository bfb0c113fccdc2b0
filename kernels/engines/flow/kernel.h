// Advances particles through one subsegment, and may tally them at its end. A segment is a span of time
// with no record of the model and no output inside it. The host cuts it into subsegments wherever the table
// of K changes, and after 256 of its longest steps.
//
// The particles' density C obeys, for a fluid of constant density,
//   dC/dt + div((u - w_s e_z) C) = div_h(K_h grad_h C) + d/dz (K dC/dz).
// Each particle cuts its own part of the subsegment into steps (walker.h). It is advected to the middle of a
// step, mixed for the whole step, and advected on (Strang, 1968). The second half of one step and the first
// half of the next are advected as one, so `run` repeats four passes:
//   advect_all        chooses the step, asks the deposition sink (floor.h), and advects (advection.h)
//   mix_horizontally  takes a Gaussian step along each axis of the grid (horizontal.h)
//   mix_vertically    takes the geodesic step in the particle's own column (mixing/flight_own.h)
//   find_layers       turns the new q back into cell coordinates
// Each pass keeps the well-mixed condition, so their sequence does. Where particles are scored along their
// paths, the two halves are advected apart, and each particle is scored between them (tally.h).
//
// A pass gives `with_compaction` three functions. The first starts a particle's work and returns whether
// any is left, the second continues it for the particles that have some, and the third stores the result.
#pragma once
#include "advection.h"
#include "horizontal.h"
#include "probe.h"
#include "tally.h"
#include "../../mixing/flight_own.h"

namespace gpurdm {

// Search holds a value of q whose layer is sought. FoundLayer holds the layer and the c that were found.
struct Search {
  Int column;
  Real time_weight, q;
};

struct FoundLayer {
  Int layer;
  Real c;
};

// The passes of a step, for one group of particles.
struct Stepper {
  const Launch& launch;
  const Params& params;
  const Grid& grid;
  const Profiles& profiles;
  const Floor& floor;
  Bundle<Walker>& walkers;
  Counters& counters;
  int& stayers;  // how many more particles stayed in their cells than left them, in the latest step

  // Chooses the step and draws for it. Returns the time to which the particle is to be advected: the
  // middle of the step, or a moment of it at which the sink deposits the particle, or else the end.
  GPURDM_INLINE Real begin_step(Walker& walker, u32 step) const {
    walker.begin_step(params.steps);
    Real remainder = 0.5f * walker.dt;
    // Material that is released on the floor must mix before it falls, or it would all fall out at once.
    if (!IN_FLIGHT && params.physics.settling > 0) {
      remainder = select((walker.done <= walker.dt) & (walker.start <= walker.birth), walker.dt, remainder);
    }
    walker.horizontal_seconds = walker.dt;
    walker.deposits = everywhere(false);
    if (any(walker.dt > 0)) {
      walker.draw(launch, step, purpose(params, FOR_MIXING), walker.words);
      if (params.physics.longest_sink > 0) {
        Word words[4];
        walker.draw(launch, step, purpose(params, FOR_SINK), words);
        walker.deposits = floor.takes(walker.at, walker.clock, walker.dt, words);
        walker.horizontal_seconds = select(walker.deposits, walker.dt * uniform(words[2]), walker.dt);
        remainder = select(walker.deposits, walker.dt - walker.horizontal_seconds, remainder);
      }
    }
    return walker.start + (walker.done - remainder);
  }

  // Begins each particle's step and advects it, or with `finishing` advects it to the end of the step under way.
  // Returns whether any particle has a step to take or a score to make.
  GPURDM_HEAVY bool advect_all(u32 step, bool finishing) {
    const TimeWeight& pace = params.subsegment.flow;
    // Where most particles leave their cells, a first try within the cell is wasted. Both ways give
    // the same result.
    const bool tries_within_cell = stayers >= 0;
    stayers = 0;
    bool busy = false;
    with_compaction<Advection, Advected>(
        walkers, counters,
        [&](Walker& walker, Advection& particle, Advected& result) GPURDM_FLAT {
          const Real until = max(finishing ? walker.start + walker.done : begin_step(walker, step), walker.clock), left = until - walker.clock;
          particle = {{on_lattice(grid, walker.at), left}, time_weight(pace, 0.5f * (until + walker.clock)), time_weight(pace, until)};
          result = particle.state;
          walker.clock = until;
          if (!any(left > 0) || !tries_within_cell) return left > 0;
          const Mask waits = advect_within_cell(grid, pace.rate, particle, result) & (left > 0);
          stayers += lanes_in(left > 0) - 2 * lanes_in(waits);
          return waits;
        },
        [&](Advection& particle, Advected& result, u32 n) GPURDM_FLAT {
          const Mask goes = advect(grid, pace.rate, particle, result, n);
          if (!tries_within_cell && n == 0) stayers += lanes_in(!goes) - lanes_in(goes);
          if (!tries_within_cell || !any(goes)) return goes;
          Advected next;
          const Mask waits = goes & advect_within_cell(grid, pace.rate, particle, next), ends = goes ^ waits;
          Position& at = result.at;
          at.a = select(ends, next.at.a, at.a), at.b = select(ends, next.at.b, at.b), at.c = select(ends, next.at.c, at.c);
          result.left = select(ends, Real(0), result.left);
          return waits;
        },
        [&](Walker& walker, Advected result) GPURDM_FLAT {
          if (const Mask leaves = result.at.layer < 0; any(leaves)) {
            const Int code = result.at.layer ^ -1;
            const Int through_floor = floor.fate(on_grid(grid, result.at).column);
            walker.leave(leaves, select((code & 3) == DEPOSITED, through_floor, EXITED), walker.clock - result.left);
            result.at.layer = select(leaves, code >> 2, result.at.layer);
          }
          walker.at = on_grid(grid, result.at);
          busy |= any(walker.dt + walker.usual > 0);
          if (params.probes) probe(grid, time_weight(pace, walker.clock), walker);
        });
    return walkers.anyone(busy);
  }

  // Displaces each particle by sqrt(2 K_h dt) times a normal variate along each axis.
  GPURDM_HEAVY void mix_horizontally() const {
    with_compaction<Displacement, Position>(
        walkers, counters,
        [&](Walker& walker, Displacement& particle, Position& result) GPURDM_FLAT {
          result = walker.at;
          if (!any(walker.horizontal_seconds > 0)) return everywhere(false);
          const Word* words = walker.words;
          Real normals[2];
          normal_pair(words + 2, normals);
          // No particle leaves a cell that has fallen dry.
          const WidthsVec<Real> widths = grid.widths(result.column);
          const Mask wet = to_real(result.layer) >= widths.lowest_open;
          const Real size = select(wet, sqrt(2 * params.physics.horizontal * walker.horizontal_seconds), 0);
          // The low bytes of the words hardly change their variates, and make one more.
          const Word spare = ((words[0] << 24) ^ ((words[1] & 0xffu) << 16) ^ ((words[2] & 0xffu) << 8) ^ (words[3] & 0xffu)) & 0xffffffffu;
          particle.at = result;
          particle.x = size * normals[0], particle.y = size * normals[1];
          particle.threshold = uniform(spare), particle.time_weight = time_weight(params.subsegment.flow, walker.clock);
          const Mask goes = displace_within_cell(grid, widths, particle);
          result = particle.at;
          return goes;
        },
        [&](Displacement& particle, Position& result, u32 n) GPURDM_FLAT {
          const Mask goes = displace(grid, particle, n);
          result = particle.at;
          return goes;
        },
        [&](Walker& walker, const Position& result) GPURDM_FLAT { walker.at = result; });
  }

  // Deposits the particles that the sink takes, and gives each of the others a new q in `place.z`.
  GPURDM_HEAVY void mix_vertically(u32 step) const {
    const FlowColumn column = {params.mixing, profiles};
    const Steps& steps = params.steps;
    with_compaction<FlowColumn::Flight, Landing>(
        walkers, counters,
        [&](Walker& walker, FlowColumn::Flight& flight, Landing& landing) GPURDM_FLAT {
          landing = {0, 0};
          if (any(walker.deposits)) walker.leave(walker.deposits, floor.fate(walker.at.column), walker.clock);
          if (!any(walker.dt > 0)) return everywhere(false);
          const Position& at = walker.at;
          FlowColumn::Place& place = walker.place;
          Int base = profiles.base(at.column);
          if (steps.fits > 0) {  // use the table of K that is fitted to the nearest step
            const Real fit = nearest(sqrt(min(walker.dt / steps.fitted_step, 1)) * Scalar(steps.fits));
            base = base + to_int(fit) * steps.table_size;
          }
          const ProfileHead<Real> head = profiles.head(base);
          place.key = {base, to_int(head.first), to_int(head.last), time_weight(params.subsegment.mixing, walker.clock)};
          place.z = grid.extent(grid.base(at.column) + at.layer, time_weight(params.subsegment.flow, walker.clock)).q(at.c);
          if (grid.layout.aligned) place.layer = profiles.find_near(place.key, place.z, at.layer);
          else if (step == 0 || grid.layout.nodes < 8) place.layer = profiles.find(place.key, place.z);
          else place.layer = profiles.find_from(place.key, place.z, place.layer);
          place.settling = params.physics.settling;
          if constexpr (IN_FLIGHT) place.cutoff = at_time(head.cutoff, place.key.time_weight);
          return take_off(column, place, exponential(walker.words[0]) * walker.dt, projected_direction(walker.words[1]), walker.dt, flight, landing);
        },
        [&](FlowColumn::Flight& flight, Landing& landing, u32 n) GPURDM_FLAT { return cross(column, flight, landing, n); },
        [&](Walker& walker, const Landing& landing) GPURDM_FLAT {
          if (any(walker.dt > 0)) land(column, walker.place, landing, true);
        });
  }

  // Finds the layer in which each flight has ended. Most end where a guess puts them.
  GPURDM_HEAVY void find_layers() const {
    with_compaction<Search, FoundLayer>(
        walkers, counters,
        [&](Walker& walker, Search& search, FoundLayer& found) GPURDM_FLAT {
          const Position& at = walker.at;
          const Mask mixed = walker.dt > 0;
          found = {at.layer, at.c};
          if (!any(mixed)) return mixed;
          const FlowColumn::Place& landed = walker.place;
          const Real now = time_weight(params.subsegment.flow, walker.clock);
          const Int guess = grid.layout.aligned ? landed.layer : at.layer;
          const Extent extent = grid.extent(grid.base(at.column) + guess, now);
          search = {at.column, now, landed.z};
          found = {select(mixed, guess, at.layer), select(mixed, extent.c(landed.z), at.c)};
          return Mask(mixed & !((extent.low <= landed.z) & (landed.z < extent.high)));
        },
        [&](Search& search, FoundLayer& found, u32) GPURDM_FLAT {
          found.layer = grid.find(search.column, search.time_weight, BY_Q, search.q);
          found.c = grid.extent(grid.base(search.column) + found.layer, search.time_weight).c(search.q);
          return everywhere(false);
        },
        [&](Walker& walker, const FoundLayer& found) GPURDM_FLAT { walker.at.layer = found.layer, walker.at.c = found.c; });
  }
};

// The launch's arrays, in the order in which the host passes them. layout.h describes the last three.
enum Array { SUBSEGMENT_TABLES, FLOW_TABLES, K_PROFILES, SINK_TABLES };

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays, Counters& counters) {
  const auto table = [&](int n) GPURDM_FLAT { return static_cast<const Scalar*>(arrays.of[n]); };
  const Grid grid = {params.layout, table(FLOW_TABLES)};
  const Profiles profiles = {table(K_PROFILES), params.layout.nodes, params.layout.profile_size};
  const Floor floor = {params, grid, {table(SINK_TABLES), params.layout.nodes, params.layout.sink_size}};
  int stayers = 0;
  for_groups<Walker>(launch, counters, [&](Bundle<Walker>& walkers) GPURDM_FLAT {
    walkers.each([&](Walker& walker, const Pack& pack) GPURDM_FLAT { walker.load(launch, params, table(SUBSEGMENT_TABLES), grid, pack); });
    Stepper stepper = {launch, params, grid, profiles, floor, walkers, counters, stayers};
    // One call of `advect_all` serves both halves, so that CUDA has one copy of its code.
    bool finishing = false;
    for (u32 step = 0; stepper.advect_all(step, finishing) || finishing; step += !finishing) {
      if (finishing) {
        walkers.each([&](Walker& walker, const Pack&) GPURDM_FLAT { score_particle(launch, params, table(SUBSEGMENT_TABLES), floor, walker, step, counters); });
      } else {
        if (params.physics.horizontal > 0) stepper.mix_horizontally();
        stepper.mix_vertically(step);
        stepper.find_layers();
      }
      finishing = params.steps.scored && !finishing;
    }
    walkers.each([&](Walker& walker, const Pack& pack) GPURDM_FLAT {
      walker.save(launch, params, pack);
      if (params.tallies.has_budget || params.tallies.has_cells) tally_particle(launch, params, table(SUBSEGMENT_TABLES), floor, walker, counters);
    });
  });
}

}  // namespace gpurdm
