// A particle during a subsegment: its rows in the launch's field, its release, and the lengths of its steps.
#pragma once
#include "params.h"
#include "profile.h"
#include "../../core/variates.h"
#include "../../mixing/grading.h"

namespace gpurdm {

// Returns the fraction of an interval that has gone at a time of the subsegment.
GPURDM_INLINE Real time_weight(const TimeWeight& pace, Real time) { return fma(time, pace.rate, pace.start); }

struct Walker {
  Number number;
  Position at;
  Int release, fate;
  Real birth, age_or_weight;  // the birth counts from the subsegment's start; params.h explains the other
  Real phase, dither;         // uniform variates for life: of its scores, and for rounding and staggering
  Real start, span, done;     // of its own part of the subsegment; `done` runs to the end of the step under way
  Real clock;                 // how far it has been advected
  Real dt, last_dt;           // the step under way, and the latest that was not 0
  Real usual, covered;        // if it is scored: the usual step that its next score stands for, and that step's end
  Real horizontal_seconds;    // of horizontal mixing in this step
  Mask deposits;              // whether the sink takes it in this step
  Word words[4];              // of this step
  FlowColumn::Place place;
  Real current, corrected, blocked;  // a probe's integrals of squared speeds
  Real at_cut;                       // and 1 if it has come to where the file's levels are cut off

  // Reads the particle, places it if it is new, and finds its own part of the subsegment.
  GPURDM_INLINE void load(const Launch& launch, const Params& params, const Scalar* tables, const Grid& grid, const Pack& pack) {
    const Field& state = launch.fields[0];
    const Subsegment& subsegment = params.subsegment;
    const Real layer_and_c = pack.read_row<Real>(state, LAYER_AND_C), layer = min(whole_part(layer_and_c), Scalar(grid.layers() - 1));
    const Mask whole = (layer_and_c == layer + 1) & (layer_and_c < Scalar(grid.layers()));  // it is in the layer above
    const Int tag = pack.read_row<Int>(state, TAG);
    number = number_after(subsegment.first_particle, pack.read_row<Int>(state, OFFSET));
    at = {pack.read_row<Int>(state, COLUMN), to_int(select(whole, layer_and_c, layer)), pack.read_row<Real>(state, A),
          pack.read_row<Real>(state, B), select(whole, Real(0), layer_and_c - layer)};
    static_assert(VEC4S_IN<ReleaseEntry> == 2);  // the shifts of `release`, here and in tally.h, count on it
    release = tag >> FATE_BITS;
    fate = select(pack.counted(), tag & ((1 << FATE_BITS) - 1), WAITING);
    birth = gather(tables + subsegment.releases + offset_of(&ReleaseVec<Scalar>::start), release << 3) + pack.read_row<Real>(state, BIRTH_TIME);
    age_or_weight = pack.read_row<Real>(state, AGE_OR_WEIGHT);
    if (any(layer_and_c < 0)) place_in_column(params, tables, grid, layer_and_c < 0, -1 - layer_and_c);
    // A particle that has left the fluid keeps no layer, but its lane still reads the tables.
    if (any(!(fate == IN_FLUID))) at.layer = select(fate == IN_FLUID, at.layer, grid.layers() - 1);

    // Most launches use neither variate, and in one of a single step the draw would be felt.
    const bool spreads = subsegment.from.spread != 0 || subsegment.to.spread != 0 || params.steps.sample.spread != 0;
    phase = dither = 0;
    if (spreads || params.steps.scored || params.steps.stagger > 0 || params.tallies.has_budget || params.tallies.has_cells) {
      draw(launch, 0, BIRTH, words);
      phase = top_31_bits(words[0] >> 8) * (Scalar(1) / (1 << 23));
      dither = top_31_bits(words[1] >> 15) * (Scalar(1) / (1 << 16));
    }
    clock = start = max(max(birth, time_of(subsegment.from)), 0);
    span = select(fate == IN_FLUID, max(min(time_of(subsegment.to), subsegment.length) - start, 0), 0);
    done = covered = usual = last_dt = current = corrected = blocked = at_cut = 0;
  }

  // Draws four random words from the particle's own Philox stream.
  GPURDM_HEAVY void draw(const Launch& launch, u32 index, u32 purpose, Word* drawn) const {
    Stream{launch, number}.block(index, purpose, drawn);
  }

  GPURDM_INLINE Real time_of(const SampleTime& stop) const { return fma(phase, -stop.spread, stop.time); }

  // Sets dt to the length of the next step, or to 0 at the subsegment's end. A graded step depends on the
  // particle's age and on the time to go until it is next tallied (mixing/grading.h).
  GPURDM_INLINE void begin_step(const Steps& steps) {
    const Real left = span - covered;
    Real wanted = steps.longest;
    if (steps.coarseness > 0) {
      const Real age = (start - birth) + covered, sample = time_of(steps.sample) - start - covered, output = steps.output - start - covered;
      const Real to_go = max(select(sample > 0.5f * left, min(sample, output), output), left);
      const Real horizon = max(age + to_go, TINY), per_horizon = 1 / horizon;
      const Real coarseness = steps.coarseness * fma(dither - 0.5f, 2 * steps.stagger, 1);
      const Real shortest = fma(covered, Scalar(1e-6), TINY);  // a shorter step would be lost in rounding
      wanted = clamp(horizon * graded_step(coarseness, steps.youngest * per_horizon, age * per_horizon, to_go * per_horizon), shortest, wanted);
    }
    dt = even_step(left, wanted);
    Real end = select(dt < left, covered + dt, span);
    const Real before = covered;
    covered = end;
    if (steps.scored) {
      usual = dt;
      end = min(fma(phase, dt, before), end);
      dt = end - done;
    }
    done = end;
    last_dt = select(dt > 0, dt, last_dt);
  }

  // Takes the particle out of the fluid at a time, so that it takes no more steps.
  GPURDM_INLINE void leave(Mask leaves, Int new_fate, Real time) {
    fate = select(leaves, new_fate, fate);
    age_or_weight = select(leaves, max(time - birth, 0), age_or_weight);
    start = select(leaves, clock, start);
    span = select(leaves, Real(0), span);
    done = select(leaves, Real(0), done);
    covered = select(leaves, Real(0), covered);
    usual = select(leaves, Real(0), usual);
    dt = select(leaves, Real(0), dt);
    horizontal_seconds = select(leaves, Real(0), horizontal_seconds);
    deposits = deposits & !leaves;
  }

  GPURDM_INLINE void save(const Launch& launch, const Params& params, const Pack& pack) const {
    const Field& state = launch.fields[0];
    pack.write_row(state, COLUMN, at.column);
    pack.write_row(state, A, at.a);
    pack.write_row(state, B, at.b);
    pack.write_row(state, LAYER_AND_C, select(fate == IN_FLUID, to_real(at.layer) + at.c, 0));
    pack.write_row(state, AGE_OR_WEIGHT, age_or_weight);
    pack.write_row(state, TAG, (release << FATE_BITS) + fate);
    if (!params.probes) return;
    pack.write_row(state, CURRENT, pack.read_row<Real>(state, CURRENT) + current);
    pack.write_row(state, CORRECTED, pack.read_row<Real>(state, CORRECTED) + corrected);
    pack.write_row(state, BLOCKED, pack.read_row<Real>(state, BLOCKED) + blocked);
    pack.write_row(state, AT_CUT, max(pack.read_row<Real>(state, AT_CUT), at_cut));
  }

 private:
  // Places a new particle uniformly in q over its source's heights, in the column as that is at its birth.
  GPURDM_COLD void place_in_column(const Params& params, const Scalar* tables, const Grid& grid, Mask fresh, Real variate) {
    const HeightsVec<Real> range = gather_named<HeightsVec>(tables + params.subsegment.releases + offset_of(&ReleaseEntry<Scalar>::heights), release << 1);
    const Real now = clamp(time_weight(params.subsegment.flow, birth), 0, 1);
    const Real origin = range.from_bed * at_time(grid.interface(grid.base(at.column)).z, now);
    const Real low = grid.q_at(at.column, now, origin + range.low), high = grid.q_at(at.column, now, origin + range.high);
    const Real q = between(low, high, variate);
    const Int layer = grid.find(at.column, now, BY_Q, q);
    const Extent extent = grid.extent(grid.base(at.column) + layer, now);
    at.layer = select(fresh, layer, at.layer);
    at.c = select(fresh, extent.c(q), at.c);
    // What the source of a backward run receives grows with the density of its air.
    if (params.physics.densest > 0) age_or_weight = select(fresh, min(log(extent.density() / params.physics.densest), 0), age_or_weight);
  }
};

}  // namespace gpurdm
