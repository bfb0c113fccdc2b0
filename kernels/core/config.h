// The types and constants of every kernel. Options come as -D, from a Kernel in gpurdm/_contract.py.
#pragma once

namespace gpurdm {

using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

#if GPURDM_DOUBLE
using Scalar = double;
#else
using Scalar = float;
#endif

constexpr bool DOUBLE = GPURDM_DOUBLE;

// For the benchmark: where two counters sum the lanes that uneven work needs and pays for.
#ifndef GPURDM_LANE_COUNTERS
#define GPURDM_LANE_COUNTERS 0
#endif
constexpr u32 LANE_COUNTERS = GPURDM_LANE_COUNTERS;

constexpr Scalar PI = Scalar(3.14159265358979323846);
constexpr Scalar LN2 = Scalar(0.69314718055994530942);
constexpr Scalar TINY = Scalar(1e-30);

}  // namespace gpurdm

#define GPURDM_PRAGMA(text) _Pragma(#text)
#define GPURDM_TEXT(tokens) #tokens
#define GPURDM_HEADER(path) GPURDM_TEXT(path)
