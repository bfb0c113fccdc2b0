// The compile-time options that gpurdm/_plan/variant.py passes with -D.
#pragma once

namespace gpurdm {

using u32 = unsigned int;
using u64 = unsigned long long;

#if GPURDM_DOUBLE
using Scalar = double;
#else
using Scalar = float;
#endif

constexpr bool DOUBLE = GPURDM_DOUBLE;
constexpr bool WIND = GPURDM_WIND;          // track x, y and travel time along the path
constexpr bool MATERIAL = GPURDM_MATERIAL;  // settling, deposition and weights
constexpr bool STEADY = GPURDM_STEADY;      // the run's clock is x, not time
constexpr bool PACED = GPURDM_PACED;        // steps do not end on the outputs
constexpr bool CHANGING = GPURDM_CHANGING;  // K changes in time
constexpr bool IN_FLIGHT = GPURDM_IN_FLIGHT;  // settling is a force in the geodesic flight

constexpr Scalar PI = Scalar(3.14159265358979323846);
constexpr Scalar LN2 = Scalar(0.69314718055994530942);
constexpr Scalar TINY = Scalar(1e-30);

}  // namespace gpurdm

// Values of GPURDM_TASK.
#define GPURDM_PHILOX 0
#define GPURDM_ADVANCE 1
#define GPURDM_WALK 2

#define GPURDM_PRAGMA(text) _Pragma(#text)
#define GPURDM_TEXT(tokens) #tokens
#define GPURDM_SCHEME_HEADER(name) GPURDM_TEXT(schemes/name.h)
