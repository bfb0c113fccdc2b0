// Does what a flow's particles need between their steps: their release, and their sorting.
//
// A particle's release, its time and its place follow from its number and the seed alone. Each is drawn
// independently, as the standard errors assume. kernel.h gives a new particle its height.
//
// Sorting is by counting. COUNT finds how many particles have each rank, the host turns that into the place at
// which each rank starts, and PLACE gives every particle the next free place of its rank. MOVE then takes one row
// of the array there. The order within a rank depends on the threads, but no result does.
#pragma once
#include "fields.h"
#include "particle_params.h"
#include "../../core/numerics.h"
#include "../../core/variates.h"

namespace gpurdm {

// The arrays of RELEASE. COUNT and PLACE have one, with the rank of each column.
enum ParticleArray { SPAN_TABLES, PIECE_TABLE, PIECE_KEYS };

// The indices of a particle's BIRTH counters. kernel.h uses index 0.
enum Draw : u32 { FOR_RELEASE = 1, FOR_PIECE, FOR_PLACE };

GPURDM_INLINE Int whole(const Key<Real>& key) { return (to_int(key.high) << KEY_BITS) + to_int(key.low); }

// Returns the last of `count` rising Keys, from the index `first` on, that is at most the variate of two words.
GPURDM_COLD Int choose(const Scalar* keys, Int first, Int count, const Word* words) {
  const Real high = top_31_bits(words[0] >> (31 - KEY_BITS)), low = top_31_bits(words[1] >> (31 - KEY_BITS));
  Int found = 0;
  for (; any(count > 1); count = count - (count >> 1)) {
    const Int middle = found + (count >> 1), at = (first + middle) << 1;
    const Real key = gather(keys, at);
    found = select((key < high) | ((key == high) & (gather(keys + 1, at) <= low)), middle, found);
  }
  return found;
}

struct Particles {
  const Launch& launch;
  const Params& params;
  const Arrays& arrays;
  const Pack& pack;

  GPURDM_INLINE const Scalar* table(int n) const { return static_cast<const Scalar*>(arrays.of[n]); }
  GPURDM_INLINE const Field& state() const { return launch.fields[0]; }
  GPURDM_INLINE ReleaseTimes<Real> times_of(Int number) const { return gather_named<ReleaseTimes>(table(SPAN_TABLES) + params.releases, number); }

  GPURDM_COLD void draw(Int offset, u32 index, Word* words) const {
    Stream{launch, number_after(params.first_particle, offset)}.block(index, BIRTH, words);
  }

  // Gives each particle its release and its time within that. Its other rows are already 0.
  GPURDM_COLD void assign() const {
    const Int offset = pack.places() + (int(launch.first) + params.first_offset);
    Word words[4];
    draw(offset, FOR_RELEASE, words);
    const Int number = choose(table(SPAN_TABLES) + params.release_keys, 0, params.release_count, words);
    pack.write_row(state(), COLUMN, Int(params.wet_column));
    pack.write_row(state(), BIRTH_TIME, uniform(words[2]) * times_of(number).duration);
    pack.write_row(state(), OFFSET, offset);
    pack.write_row(state(), TAG, (number << FATE_BITS) + int(WAITING));
  }

  // Puts each particle that is due at a uniformly random point of its source.
  GPURDM_COLD void release() const {
    const Int tag = pack.read_row<Int>(state(), TAG);
    Mask due = (tag & ((1 << FATE_BITS) - 1)) == int(WAITING);
    if (!any(due)) return;
    const ReleaseTimes<Real> own = times_of(tag >> FATE_BITS);
    const Real birth = own.start + min(pack.read_row<Real>(state(), BIRTH_TIME), own.duration);
    if (!any(due = due & (birth <= 0))) return;

    const Scalar* sources = table(SPAN_TABLES) + params.sources;
    const SourcePieces<Real> tables = gather_member<SourceEntry, SourcePieces>(sources, &SourceEntry<Scalar>::tables, to_int(own.source));
    const SourceTimes<Real> times = gather_member<SourceEntry, SourceTimes>(sources, &SourceEntry<Scalar>::times, to_int(own.source));
    const Int offset = pack.read_row<Int>(state(), OFFSET), count = select(due, to_int(times.pieces), 1);
    Word words[4];
    Int piece = whole(tables.first_piece);
    if (any(count > 1)) {
      // Taking the earlier or the later time at random interpolates between their weights.
      draw(offset, FOR_PIECE, words);
      const Real time = clamp(whole_part(fma(birth - times.start, times.per_second, uniform(words[2]))), 0, times.last_time);
      piece = piece + choose(table(PIECE_KEYS), select(count > 1, whole(tables.first_key) + to_int(time) * count, 0), count, words);
    }
    const PieceOrigin<Real> origin = gather_member<PieceEntry, PieceOrigin>(table(PIECE_TABLE), &PieceEntry<Scalar>::origin, piece);
    const PieceSides<Real> sides = gather_member<PieceEntry, PieceSides>(table(PIECE_TABLE), &PieceEntry<Scalar>::sides, piece);
    draw(offset, FOR_PLACE, words);
    Real r = uniform(words[0]), s = uniform(words[1]);
    const Mask beyond = (origin.is_triangle > 0) & (r + s > 1);
    r = select(beyond, 1 - r, r), s = select(beyond, 1 - s, s);
    const auto set = [&](int row, Real value) GPURDM_FLAT { pack.write_row(state(), row, select(due, value, pack.read_row<Real>(state(), row))); };
    set(A, clamp(fma(r, sides.first_a, fma(s, sides.second_a, origin.a)), 0, 1));
    set(B, clamp(fma(r, sides.first_b, fma(s, sides.second_b, origin.b)), 0, 1));
    set(LAYER_AND_C, -1 - uniform(words[2]));
    pack.write_row(state(), COLUMN, select(due, to_int(origin.column), pack.read_row<Int>(state(), COLUMN)));
    pack.write_row(state(), TAG, select(due, tag + (int(IN_FLUID) - int(WAITING)), tag));
  }

  // Takes the next place of each particle's rank. With PLACE, writes it to field 1.
  GPURDM_COLD void claim(Counters& counters) const {
    const Mask in_fluid = (pack.read_row<Int>(state(), TAG) & ((1 << FATE_BITS) - 1)) == int(IN_FLUID);
    const Int rank = select(in_fluid, to_int(gather(table(0), pack.read_row<Int>(state(), COLUMN))), params.last_rank);
    const Int place = counters.claim(rank, pack.counted());
    if (params.task == PLACE) pack.write_row(launch.fields[1], 0, place);
  }
};

struct Nothing {};

GPURDM_INLINE void run(const Launch& launch, const Params& params, const Arrays& arrays, Counters& counters) {
  for_groups<Nothing>(launch, counters, [&](Bundle<Nothing>& bundle) GPURDM_FLAT {
    bundle.each([&](Nothing&, const Pack& pack) GPURDM_FLAT {
      const Particles particles = {launch, params, arrays, pack};
      if (params.task == ASSIGN) particles.assign();
      else if (params.task == RELEASE) particles.release();
      else if (params.task == MOVE) pack.scatter(launch.fields[2], pack.read_row<Int>(launch.fields[1], 0), pack.read_row<Real>(launch.fields[0], 0));
      else particles.claim(counters);
    });
  });
}

}  // namespace gpurdm
