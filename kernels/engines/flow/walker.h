// A particle during a move, and its rows in the launch's field.
#pragma once
#include "advection.h"
#include "../../core/variates.h"

namespace gpurdm {

struct Walker {
  Number number;
  Spot spot;
  Int release, fate;
  Real birth, note;       // the birth counts from the move's start
  Real plane, dither;
  Real clock, end;        // how far it has been carried, and is to be
  Real step, steps_left;
  Real dt;                // of the mixing under way, and its own terms
  FlowColumn::Place place;
  Real exponential, cosine, luck;

  GPURDM_INLINE void load(const Launch& launch, const Move& move, const Scalar* tables, int layers, const Pack& pack) {
    const Field& state = launch.fields[0];
    const Real level = pack.read_row<Real>(state, LEVEL), layer = min(whole_part(level), Scalar(layers - 1));
    const Mask whole = (level == layer + 1) & (level < Scalar(layers));  // it is in the layer above
    const Int tag = pack.read_row<Int>(state, TAG);
    number = number_after(move.first_particle, pack.read_row<Int>(state, OFFSET));
    spot = {pack.read_row<Int>(state, COLUMN), to_int(select(whole, level, layer)), pack.read_row<Real>(state, A),
            pack.read_row<Real>(state, B), select(whole, Real(0), level - layer), 0};
    release = tag >> 2;
    fate = select(pack.counted(), tag & 3, WAITING);
    birth = gather(tables + move.releases, release << 2) + pack.read_row<Real>(state, BIRTH_TIME);
    note = pack.read_row<Real>(state, NOTE);
    Word words[4];
    Stream{launch, number}.block(0, BIRTH, words);
    plane = top_31_bits(words[0] >> 8) * (Scalar(1) / (1 << 23));
    dither = top_31_bits(words[1] >> 15) * (Scalar(1) / (1 << 16));

    clock = max(max(birth, time_of(move.from)), 0);
    end = min(time_of(move.to), move.length);
    const Real span = select(fate == AFLOAT, max(end - clock, 0), 0);
    steps_left = select(span > 0, max(nearest(span / move.longest + 0.499f), 1), 0);
    step = span / max(steps_left, 1);
    end = select(span > 0, end, clock);
  }

  GPURDM_INLINE Real time_of(const Stop& stop) const { return fma(plane, -stop.spread, stop.time); }

  GPURDM_INLINE void leave(Mask leaves, Int new_fate, Real time) {
    fate = select(leaves, new_fate, fate);
    note = select(leaves, max(time - birth, 0), note);
    steps_left = select(leaves, Real(0), steps_left);
    end = select(leaves, clock, end);
  }

  GPURDM_INLINE void save(const Launch& launch, const Pack& pack) const {
    const Field& state = launch.fields[0];
    pack.write_row(state, COLUMN, spot.column);
    pack.write_row(state, A, spot.a);
    pack.write_row(state, B, spot.b);
    pack.write_row(state, LEVEL, select((fate == DEPOSITED) | (fate == EXITED), Real(0), to_real(spot.layer) + spot.c));
    pack.write_row(state, NOTE, note);
    pack.write_row(state, TAG, (release << 2) + fate);
  }
};

}  // namespace gpurdm
