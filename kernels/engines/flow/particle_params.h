// The parameters and tables of particle_kernel.h. gpurdm/_engines/flow/plan/births.py and sorting.py fill them in.
#pragma once
#include "rows.h"
#include "../../core/config.h"

namespace gpurdm {

enum Task : u32 { ASSIGN, RELEASE, COUNT, PLACE, MOVE };

// A whole number that float32 could not hold is high x 2^KEY_BITS + low. A cumulative probability is such a number
// over 2^(2 KEY_BITS), so that even one piece among millions gets its own probability.
constexpr int KEY_BITS = 22;

template <class T>
struct Key { T high, low; };

// The start of a release counts from the end of the span of time in which particles are now released.
template <class T>
struct ReleaseTimes { T start, duration, source, unused; };

// A source is made of pieces of the model's columns. The fluid that they hold is tabulated at `last_time` + 1 times,
// evenly spaced from `start`, each with a Key for every piece.
template <class T>
struct SourcePieces { Key<T> first_piece, first_key; };

template <class T>
struct SourceTimes { T pieces, start, per_second, last_time; };

template <class T>
struct SourceEntry {
  SourcePieces<T> tables;
  SourceTimes<T> times;
};

// A piece is origin + r x first side + s x second side, in its column's cell coordinates.
template <class T>
struct PieceOrigin { T column, a, b, is_triangle; };

template <class T>
struct PieceSides { T first_a, first_b, second_a, second_b; };

template <class T>
struct PieceEntry {
  PieceOrigin<T> origin;
  PieceSides<T> sides;
};

// An `int` named after a table is that table's offset in the first array.
struct Params {
  u64 first_particle;  // of the batch
  u32 task;
  int first_offset;  // from that particle, of the first in the array
  int release_count, wet_column, last_rank;
  int releases, release_keys, sources;
};

}  // namespace gpurdm
