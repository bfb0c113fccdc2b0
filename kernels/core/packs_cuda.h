// A thread's particle, and its items in the launch's fields.
#pragma once
#include "philox.h"

namespace gpurdm {

// Of a field of float32 or float64, at a place in the launch and a row.
GPURDM_INLINE Real gather(const Field& field, Int at, Int row) {
  const u64 address = field.address + at * field.stride + row * field.row_stride;
  return field.item_bytes == 4 ? Real(*reinterpret_cast<const float*>(address))
                               : Real(*reinterpret_cast<const double*>(address));
}

struct Pack {
  static constexpr int index = 0;  // in its bundle
  const Launch& launch;
  u32 at;  // its place in the launch

  // Else it only pads the block.
  GPURDM_INLINE Mask counted() const { return at < launch.count; }
  GPURDM_INLINE Int places() const { return counted() ? at : 0; }

  GPURDM_INLINE Number number() const { return halves(launch.first + at); }
  GPURDM_INLINE Number number(const Field& field) const { return halves(*item<u64>(field, 0)); }
  GPURDM_INLINE Real read(const Field& field) const { return gather(field, places(), 0); }

  template <class T>
  GPURDM_INLINE void write(const Field& field, T value, int row = 0) const {
    if (counted()) *item<T>(field, row) = value;
  }

  template <class State>
  GPURDM_INLINE State& parked() const {
    static_assert(sizeof(State) <= PARKING_SCALARS * sizeof(Scalar));
    return reinterpret_cast<State*>(launch.parked)[at];
  }

 private:
  static GPURDM_INLINE Number halves(u64 number) { return {u32(number), u32(number >> 32)}; }

  template <class T>
  GPURDM_INLINE T* item(const Field& field, int row) const {
    return reinterpret_cast<T*>(field.address + places() * field.stride + row * field.row_stride);
  }
};

}  // namespace gpurdm
