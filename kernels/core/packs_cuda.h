// A thread's particle, and how it reads and writes its items in the launch's fields. packs_cpu.h
// has the same for a CPU, and explains the methods.
#pragma once
#include "philox.h"

namespace gpurdm {

// Returns an item of a float32 or float64 field, by its place in the launch and its row.
GPURDM_INLINE Real gather(const Field& field, Int at, Int row) {
  const u64 address = field.address + at * field.stride + row * field.row_stride;
  return field.item_bytes == 4 ? Real(*reinterpret_cast<const float*>(address))
                               : Real(*reinterpret_cast<const double*>(address));
}

GPURDM_INLINE Number number_after(u64 first, u32 offset) { return {u32(first + offset), u32((first + offset) >> 32)}; }

struct Pack {
  static constexpr int index = 0;  // the pack's index in its group
  const Launch& launch;
  u32 at;  // the particle's place in the launch

  // Returns whether the thread has a particle. If not, it only pads the block.
  GPURDM_INLINE Mask counted() const { return at < launch.count; }
  GPURDM_INLINE Int places() const { return counted() ? at : 0; }

  GPURDM_INLINE Number number() const { return number_after(launch.first, at); }
  GPURDM_INLINE Number number(const Field& field) const { return number_after(*item<u64>(field, 0), 0); }
  GPURDM_INLINE Real read(const Field& field, int row = 0) const { return gather(field, places(), row); }

  // A GPU hides the wait for memory behind other threads, and needs no warning of what will be read.
  GPURDM_INLINE void prefetch(const Field&, int) const {}
  GPURDM_INLINE void prefetch_adjacent(const Scalar*, i64, int) const {}

  // Returns a row of a field whose items are as large as a Scalar. An Int is the low half of a
  // 64-bit item.
  template <class Values>
  GPURDM_INLINE Values read_row(const Field& field, int row) const {
    return *item<Values>(field, row);
  }

  template <class Values>
  GPURDM_INLINE void write_row(const Field& field, int row, Values values) const {
    write<Values>(field, values, row);
  }

  template <class T>
  GPURDM_INLINE void write(const Field& field, T value, int row = 0) const {
    if (counted()) *item<T>(field, row) = value;
  }

  template <int COUNT>
  GPURDM_INLINE void write_adjacent(const Field& field, int row, const Real* values) const {
    GPURDM_UNROLL for (int n = 0; n < COUNT; ++n) write<Real>(field, values[n], row + n);
  }

  GPURDM_INLINE void scatter(const Field& field, Int row, Real value) const {
    if (counted()) reinterpret_cast<Real*>(field.address)[row] = value;
  }

  // Returns the particle's state in device memory, where it waits between turns or launches.
  template <class State>
  GPURDM_INLINE State& parked() const {
    static_assert(sizeof(State) <= PARKING_SCALARS * sizeof(Scalar));
    return reinterpret_cast<State*>(launch.parked)[at];
  }

 private:
  template <class T>
  GPURDM_INLINE T* item(const Field& field, int row) const {
    return reinterpret_cast<T*>(field.address + places() * field.stride + row * field.row_stride);
  }
};

}  // namespace gpurdm
