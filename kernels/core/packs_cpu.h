// The particles of a launch, a pack of SIMD lanes at a time. Mirrors packs_cuda.h.
#pragma once
#include "philox.h"

namespace gpurdm {

struct Pack {
  Stream stream;
  int at;        // the place of lane 0 in the launch
  Mask counted;  // the other lanes only pad the pack

  GPURDM_INLINE Real read(const Field& field, Scalar padding) const {
    if (is_whole<Scalar>(field)) return load<Real>(item<Scalar>(field, 0, 0));
    Scalar values[LANES];
    GPURDM_ROLLED for (int lane = 0; lane < LANES; ++lane) {
      values[lane] = counted[lane] ? *item<Scalar>(field, lane, 0) : padding;
    }
    return load<Real>(values);
  }

  template <class T, class Values>
  GPURDM_INLINE void write(const Field& field, const Values& values, int row = 0) const {
    if (is_whole<T>(field)) return store(values, item<T>(field, 0, row));
    GPURDM_ROLLED for (int lane = 0; lane < LANES; ++lane) {
      if (counted[lane]) *item<T>(field, lane, row) = T(values[lane]);
    }
  }

  // A launch on a CPU takes every segment.
  template <class State>
  GPURDM_INLINE void unpark(State&) const {}
  template <class State>
  GPURDM_INLINE void park(const State&) const {}

 private:
  template <class T>
  GPURDM_INLINE T* item(const Field& field, int lane, int row) const {
    return reinterpret_cast<T*>(field.address + (at + lane) * field.stride + row * field.row_stride);
  }

  template <class T>
  GPURDM_INLINE bool is_whole(const Field& field) const {
    return sizeof(T) == sizeof(Scalar) && field.stride == sizeof(T) && !any(!counted);
  }
};

// Packs start at multiples of LANES, so a particle's lane never depends on how a run is cut.
template <class Body>
GPURDM_INLINE void for_packs(const Launch& launch, Body&& body) {
  Signed numbers[LANES];
  for (int lane = 0; lane < LANES; ++lane) numbers[lane] = lane;
  const Int lanes = load<Int>(numbers);
  const int count = launch.count;
  for (int at = -int(launch.first % LANES); at < count; at += LANES) {
    const u64 number = launch.first + at;
    const Stream stream = {launch, same_bits<Word>(lanes) + u32(number), u32(number >> 32)};
    body(Pack{stream, at, (lanes + at >= 0) & (lanes + at < count)});
  }
}

}  // namespace gpurdm
