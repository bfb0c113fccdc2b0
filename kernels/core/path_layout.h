// The layout of a tally of path_tally.h, as the host describes it to a kernel.
#pragma once
#include "config.h"

namespace gpurdm {

// A particle of the largest weight that stays in one cell for all of a tally's time scores 2^PATH_BITS.
constexpr int PATH_BITS = 26;

// The words are laid out by cell, band of weight (counters.h) and batch.
struct PathTally {
  u32 first_word;
  int bands;    // 0 if all particles weigh the same
  int batches;  // a power of two, or 0 if nothing is scored
};

}  // namespace gpurdm
