// The particles of a launch, one to a thread, in a grid-stride loop.
#pragma once
#include "philox.h"

namespace gpurdm {

constexpr int PARKING_SCALARS = 32;  // the room that the host allows for each particle

struct Pack {
  Stream stream;
  u32 at;        // its place in the launch
  Mask counted;  // else it only pads the block

  GPURDM_INLINE Real read(const Field& field, Scalar padding) const {
    return counted ? *item<Scalar>(field, 0) : padding;
  }

  template <class T>
  GPURDM_INLINE void write(const Field& field, T value, int row = 0) const {
    if (counted) *item<T>(field, row) = value;
  }

  // Between launches, when one cannot take all the segments.
  template <class State>
  GPURDM_INLINE void unpark(State& state) const {
    if (stream.launch.first_segment > 0 && counted) state = *bay<State>();
  }

  template <class State>
  GPURDM_INLINE void park(const State& state) const {
    if (stream.launch.end_segment < stream.launch.segments && counted) *bay<State>() = state;
  }

 private:
  template <class T>
  GPURDM_INLINE T* item(const Field& field, int row) const {
    return reinterpret_cast<T*>(field.address + at * field.stride + row * field.row_stride);
  }

  template <class State>
  GPURDM_INLINE State* bay() const {
    static_assert(sizeof(State) <= PARKING_SCALARS * sizeof(Scalar));
    return reinterpret_cast<State*>(stream.launch.parked) + at;
  }
};

// Whole blocks go round together, so that warp reductions have every lane.
template <class Body>
GPURDM_INLINE void for_packs(const Launch& launch, Body&& body) {
  for (u32 base = blockIdx.x * blockDim.x; base < launch.count; base += gridDim.x * blockDim.x) {
    const u32 at = base + threadIdx.x;
    const u64 number = launch.first + at;
    body(Pack{{launch, u32(number), u32(number >> 32)}, at, at < launch.count});
  }
}

}  // namespace gpurdm
