// The entry point of every CPU kernel. GPURDM_ENGINE names an engine's header, which defines Params
// and run(launch, params, arrays, counters).
#include "core/lanes_cpu.h"
#include "core/counters_cpu.h"
#include "core/groups_cpu.h"
#include GPURDM_HEADER(GPURDM_ENGINE)
#include "core/windows_runtime.h"

#if defined(_WIN32)
#define GPURDM_EXPORT extern "C" __declspec(dllexport)
#else
#define GPURDM_EXPORT extern "C" __attribute__((visibility("default")))
#endif

using namespace gpurdm;

// Returns the number of particles in a pack of SIMD lanes.
GPURDM_EXPORT int gpurdm_lanes() { return LANES; }

// Runs one range of particles on the calling thread. `words` are the job's counters, and a to d are
// its read-only arrays.
GPURDM_EXPORT __attribute__((flatten)) void gpurdm_launch(
    const Launch* given_launch, const Params* given_params, u64* __restrict words,
    const void* __restrict a, const void* __restrict b, const void* __restrict c,
    const void* __restrict d) {
  const Launch launch = *given_launch;
  const Params params = *given_params;
  Counters counters = {words, launch.contended != 0};
  run(launch, params, {{a, b, c, d}}, counters);
}
