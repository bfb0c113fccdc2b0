// The CUDA entry point. An engine's header defines Params, and run(launch, params, arrays, counters).
#include "core/lanes_cuda.h"
#include "core/counters_cuda.h"
#include "core/packs_cuda.h"
#include GPURDM_HEADER(GPURDM_ENGINE)

using namespace gpurdm;

extern "C" __global__ void gpurdm_launch(const Launch launch, const Params params, u64* words,
                                         const void* __restrict__ a, const void* __restrict__ b,
                                         const void* __restrict__ c, const void* __restrict__ d) {
  extern __shared__ u32 shared_words[];
  for (u32 i = threadIdx.x; i < launch.shared; i += blockDim.x) shared_words[i] = 0;
  __syncthreads();

  Counters counters = {launch, words, shared_words};
  run(launch, params, {{a, b, c, d}}, counters);

  __syncthreads();
  for (u32 i = threadIdx.x; i < launch.shared; i += blockDim.x) {
    if (shared_words[i] != 0) atomicAdd(words + launch.first_shared + i, u64(shared_words[i]));
  }
}
