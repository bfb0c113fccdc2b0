// A pack of SIMD lanes, and how it reads and writes its particles' items in the launch's fields.
// packs_cuda.h has the same for CUDA.
#pragma once
#include "philox.h"

namespace gpurdm {

// Returns items of a float32 or float64 field, by each lane's place in the launch and its row.
GPURDM_INLINE Real gather(const Field& field, const Int& at, const Int& row) {
  Signed places[LANES], rows[LANES];
  store(at, places);
  store(row, rows);
  const auto items = [&](auto kind) GPURDM_FLAT {
    Real x = 0;
    GPURDM_EACH_PART GPURDM_UNROLL for (int j = 0; j < WIDTH; ++j) {
      const i64 offset = places[p * WIDTH + j] * field.stride + rows[p * WIDTH + j] * field.row_stride;
      x.part[p][j] = Scalar(*reinterpret_cast<const decltype(kind)*>(field.address + offset));
    }
    return x;
  };
  return field.item_bytes == 4 ? items(0.0f) : items(0.0);
}

// Returns the 64-bit particle number first + offset, for each lane.
GPURDM_INLINE Number number_after(u64 first, const Int& offset) {
  const Word low = (same_bits<Word>(offset) + u32(first)) & 0xffffffffu;
  return {low, select(low < u32(first), Word(u32(first >> 32) + 1), u32(first >> 32))};
}

struct Pack {
  const Launch& launch;
  int at;     // the place of lane 0 in the launch
  int size;   // the lanes that hold particles; any further lanes only pad the pack
  int index;  // the pack's index in its group

  // Return which lanes hold particles, and their places in the launch. Padding takes lane 0's
  // place.
  GPURDM_INLINE Mask counted() const { return lane_numbers() < size; }
  GPURDM_INLINE Int places() const { return select(counted(), lane_numbers(), 0) + at; }

  // Returns the particles' numbers, which count their random streams.
  GPURDM_INLINE Number number() const { return number_after(launch.first + at, lane_numbers()); }

  // Returns the particles' numbers from a field of 64-bit integers.
  GPURDM_COLD Number number(const Field& field) const {
    Unsigned low[LANES], high[LANES];
    for (int lane = 0; lane < LANES; ++lane) {
      const u64 whole = *item<u64>(field, lane < size ? lane : 0, 0);
      low[lane] = u32(whole);
      high[lane] = u32(whole >> 32);
    }
    return {load<Word>(low), load<Word>(high)};
  }

  // Returns a row of a float32 or float64 field, converted to the kernel's precision.
  GPURDM_INLINE Real read(const Field& field, int row = 0) const {
    if (field.stride == 0) return field.item_bytes == 4 ? Scalar(*item<float>(field, 0, row)) : Scalar(*item<double>(field, 0, row));
    return is_whole(field) ? load<Real>(item<Scalar>(field, 0, row)) : read_each(field, row);
  }

  // Returns a row, bit for bit, of a field whose items are as large as a Scalar.
  template <class Values>
  GPURDM_INLINE Values read_row(const Field& field, int row) const {
    if (is_whole(field)) return load<Values>(item<Unsigned>(field, 0, row));
    Unsigned bits[LANES];
    GPURDM_ROLLED for (int lane = 0; lane < LANES; ++lane) bits[lane] = *item<Unsigned>(field, lane < size ? lane : 0, row);
    return load<Values>(bits);
  }

  GPURDM_INLINE void write_row(const Field& field, int row, const Real& values) const { write<Scalar>(field, values, row); }
  GPURDM_INLINE void write_row(const Field& field, int row, const Int& values) const { write<Signed>(field, values, row); }

  // Writes a row of a field whose items are of type T. Lanes that pad the pack write nothing.
  template <class T, class Values>
  GPURDM_INLINE void write(const Field& field, const Values& values, int row = 0) const {
    if (is_whole(field)) return store(values, item<T>(field, 0, row));
    GPURDM_ROLLED for (int lane = 0, end = size < LANES ? size : LANES; lane < end; ++lane) {
      *item<T>(field, lane, row) = T(values[lane]);
    }
  }

  // Asks for the next pack's items of a row. A processor does not foresee reads that jump from row to row.
  GPURDM_INLINE void prefetch(const Field& field, int row) const {
    GPURDM_UNROLL for (int byte = 0; byte < LANES * 4; byte += 64) ask_for(item<char>(field, LANES, row) + byte);
  }

  // Asks for the next pack's items of a row, where each particle's rows are adjacent. `items` is the first particle's.
  GPURDM_INLINE void prefetch_adjacent(const Scalar* items, i64 stride, int row) const {
    if (row % (64 / int(sizeof(Scalar)))) return;  // once for each line of the cache
    GPURDM_UNROLL for (int lane = 0; lane < LANES; ++lane) ask_for(items + (at + LANES + lane) * stride);
  }

  // Writes COUNT rows, a multiple of four, of a field in which each particle's rows are adjacent.
  template <int COUNT>
  GPURDM_COLD void write_adjacent(const Field& field, int row, const Real* values) const {
    Scalar* const first = item<Scalar>(field, 0, row);
    const i64 stride = field.stride / i64(sizeof(Scalar));
    prefetch_adjacent(first - at * stride, stride, row);
    if (size >= LANES) {
      GPURDM_ROLLED for (int n = 0; n < COUNT; n += 4) store_vec4s(values + n, first + n, stride);
      return;
    }
    GPURDM_ROLLED for (int lane = 0; lane < size; ++lane) {
      GPURDM_ROLLED for (int n = 0; n < COUNT; ++n) first[lane * stride + n] = values[n][lane];
    }
  }

  // Writes each lane's value, bit for bit, to its own row of a field that all particles share.
  GPURDM_INLINE void scatter(const Field& field, const Int& row, const Real& values) const {
    Signed rows[LANES];
    Unsigned bits[LANES];
    store(row, rows);
    store(values, bits);
    Unsigned* const items = reinterpret_cast<Unsigned*>(field.address);
    GPURDM_ROLLED for (int lane = 0, end = size < LANES ? size : LANES; lane < end; ++lane) items[rows[lane]] = bits[lane];
  }

 private:
  // GCC takes a function that only prefetches for one that does nothing, and drops its calls.
  static GPURDM_INLINE void ask_for(const void* address) {
    __builtin_prefetch(address, 0, 2);
    asm volatile("");
  }

  GPURDM_COLD Real read_each(const Field& field, int row) const { return gather(field, places(), row); }

  template <class T>
  GPURDM_INLINE T* item(const Field& field, int lane, int row) const {
    return reinterpret_cast<T*>(field.address + (at + lane) * field.stride + row * field.row_stride);
  }

  // Returns whether the pack's items can be loaded or stored as whole vectors.
  GPURDM_INLINE bool is_whole(const Field& field) const {
    return field.item_bytes == sizeof(Scalar) && field.stride == sizeof(Scalar) && size >= LANES;
  }
};

}  // namespace gpurdm
