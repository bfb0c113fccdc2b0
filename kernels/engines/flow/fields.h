// Helpers for the flow's tables, whose vec4s have named fields (see core/vec4.h).
#pragma once
#include "../../core/vec4.h"

namespace gpurdm {

// A value that is linear in time over an interval: its value at the start, and its change by the end.
template <class T>
struct InTime { T start, change; };

// Returns the value when the fraction `time_weight` of its interval has gone.
GPURDM_INLINE Real at_time(const InTime<Real>& value, Real time_weight) { return fma(time_weight, value.change, value.start); }

GPURDM_INLINE InTime<Real> from_ends(Real first, Real last) { return {first, last - first}; }

constexpr int VEC4_SCALARS = 4;

// The number of vec4s in a struct.
template <template <class> class Fields>
constexpr int VEC4S_IN = sizeof(Fields<Scalar>) / (VEC4_SCALARS * sizeof(Scalar));

// Returns a member's offset in Scalars, which the compiler folds to a constant.
template <class Fields, class Member>
GPURDM_INLINE int offset_of(Member Fields::*member) {
  Fields fields = {};
  return int(reinterpret_cast<char*>(&(fields.*member)) - reinterpret_cast<char*>(&fields)) / int(sizeof(Scalar));
}

// Returns one vec4 of each lane's own entry, in a table whose entries hold several vec4s.
template <template <class> class Entry, template <class> class Fields>
GPURDM_INLINE Fields<Real> gather_member(const Scalar* table, Fields<Scalar> Entry<Scalar>::*member, Int entry) {
  return gather_named<Fields>(table + offset_of(member), entry * int(VEC4S_IN<Entry>));
}

}  // namespace gpurdm
