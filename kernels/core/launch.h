// The arguments that every kernel gets, whatever its engine. The host reads the layout of these
// structs from this header.
#pragma once
#include "config.h"

namespace gpurdm {

// An array with an item, or a column of items, for each particle of the launch. Strides are in
// bytes, and a `stride` of 0 gives every particle the same items.
struct Field {
  u64 address;
  i64 stride, row_stride;
  u64 item_bytes;
};

// Says which particles to run, and how far. A particle's path is cut into segments, and a launch
// takes those from first_segment up to, but not including, end_segment.
struct Launch {
  u64 first;  // the number of the first particle
  u32 count;
  u32 first_segment, end_segment, segments;
  // Under CUDA, shared memory holds the first `sums` counters, and `shared` bins from first_shared on.
  u32 sums, first_shared, shared;
  u32 contended;       // on a CPU, whether other threads add to the same counters
  u32 round_keys[20];  // Philox's two key words for each of its ten rounds
  u64 parked;  // the address of the particles' state, in a Refill or between launches
  Field fields[8];
};

// The room that the host allows at `parked` for each particle.
constexpr int PARKING_SCALARS = 48;

// The job's read-only arrays, in the order in which the engine gave them.
struct Arrays {
  const void* __restrict of[4];
};

}  // namespace gpurdm
