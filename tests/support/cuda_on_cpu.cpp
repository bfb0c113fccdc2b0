// Runs the unmodified cuda.cu on the CPU. A block's threads are fibers, with shared memory,
// barriers and warp collectives. Each warp runs until it blocks before the next one starts, which
// is what exposes a missing barrier.
#include <ucontext.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>
#include <vector>

#define __device__
#define __global__
#define __shared__
#define __launch_bounds__(threads)
#define __forceinline__ inline
#define __logf logf
#define __expf expf
#define __sinf sinf
#define __popc __builtin_popcount
#define __sincosf(x, sine, cosine) (*(sine) = sinf(x), *(cosine) = cosf(x))
#define sinpi turn_sin
#define sincospi turn_sincos

inline double turn_sin(double x) { return sin(M_PI * x); }
inline void turn_sincos(double x, double* sine, double* cosine) {
  *sine = sin(M_PI * x);
  *cosine = cos(M_PI * x);
}

struct Index {
  unsigned x;
} threadIdx, blockIdx, blockDim, gridDim;

constexpr unsigned SHARED_WORDS = 48 * 1024 / 4, POISON = 0xdeadbeef;
unsigned long long shared_memory[SHARED_WORDS / 2];
auto& shared_words = reinterpret_cast<unsigned (&)[SHARED_WORDS]>(shared_memory);

namespace fibers {

enum State { READY, IN_COLLECTIVE, AT_BARRIER, DONE };
constexpr size_t STACK = 64 * 1024;

struct Thread {
  ucontext_t context;
  State state;
  unsigned long long offered;
};

std::vector<Thread> threads;
std::vector<char> stacks;
ucontext_t scheduler;
unsigned long long exchanged[32], agreed;

void block(State state) {
  threads[threadIdx.x].state = state;
  swapcontext(&threads[threadIdx.x].context, &scheduler);
}

const unsigned long long* exchange(unsigned long long value) {
  threads[threadIdx.x].offered = value;
  block(IN_COLLECTIVE);
  return exchanged;
}

}  // namespace fibers

inline int __syncthreads_count(bool vote) {
  fibers::threads[threadIdx.x].offered = vote;
  fibers::block(fibers::AT_BARRIER);
  return fibers::agreed;
}

inline void __syncthreads() { __syncthreads_count(false); }
inline void __syncwarp() { fibers::exchange(0); }

inline unsigned __ballot_sync(unsigned, bool vote) {
  const unsigned long long* votes = fibers::exchange(vote);
  unsigned bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= votes[lane] << lane;
  return bits;
}

inline unsigned long long __shfl_down_sync(unsigned, unsigned long long value, int gap) {
  const unsigned long long* values = fibers::exchange(value);
  const unsigned from = threadIdx.x % 32 + gap;
  return from < 32 ? values[from] : value;
}

template <class T>
inline T atomicAdd(T* address, T value) {
  return (*address += value) - value;
}

#include KERNEL_FILE

namespace fibers {

void** arguments;

template <class T>
T argument(int i) {
  T value;
  memcpy(&value, arguments[i], sizeof value);
  return value;
}

template <class... T, size_t... I>
void call(void (*kernel)(T...), std::index_sequence<I...>) {
  kernel(argument<T>(I)...);
}

template <class... T>
void call(void (*kernel)(T...)) {
  call(kernel, std::index_sequence_for<T...>());
}

void thread_main() {
#ifdef __SSE__
  __builtin_ia32_ldmxcsr(__builtin_ia32_stmxcsr() | 0x8040);  // CuPy forces flush-to-zero
#endif
  call(gpurdm_launch);
  block(DONE);
}

// False if only some lanes reach a collective, which would hang a GPU.
bool run_warp(unsigned first) {
  for (;;) {
    int waiting = 0;
    for (threadIdx.x = first; threadIdx.x < first + 32; ++threadIdx.x) {
      if (threads[threadIdx.x].state == READY) swapcontext(&scheduler, &threads[threadIdx.x].context);
      waiting += threads[threadIdx.x].state == IN_COLLECTIVE;
    }
    if (waiting < 32) return waiting == 0;
    for (int lane = 0; lane < 32; ++lane) {
      exchanged[lane] = threads[first + lane].offered;
      threads[first + lane].state = READY;
    }
  }
}

bool run_block() {
  for (unsigned i = 0; i < blockDim.x; ++i) {
    getcontext(&threads[i].context);
    threads[i].context.uc_stack = {stacks.data() + i * STACK, 0, STACK};
    makecontext(&threads[i].context, thread_main, 0);
    threads[i].state = READY;
  }
  for (;;) {
    for (unsigned first = 0; first < blockDim.x; first += 32) {
      if (!run_warp(first)) return false;
    }
    unsigned waiting = agreed = 0;
    for (Thread& thread : threads) {
      agreed += thread.offered;
      waiting += thread.state == AT_BARRIER;
      if (thread.state == AT_BARRIER) thread.state = READY;
    }
    if (waiting < blockDim.x) return waiting == 0;
  }
}

template <class... T>
int sizes(void (*)(T...), int* out) {
  ((*out++ = sizeof(T)), ...);
  return sizeof...(T);
}

}  // namespace fibers

extern "C" int parameter_sizes(int* out) { return fibers::sizes(gpurdm_launch, out); }

// 0 on success, 1 for a divergent barrier or collective, 2 for a write past the shared memory.
extern "C" int launch(unsigned blocks, unsigned threads, unsigned shared_bytes, void** arguments) {
  gridDim.x = blocks;
  blockDim.x = threads;
  fibers::arguments = arguments;
  fibers::threads.resize(threads);
  fibers::stacks.resize(threads * fibers::STACK);
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    for (unsigned& word : shared_words) word = POISON;
    if (!fibers::run_block()) return 1;
    for (unsigned i = shared_bytes / 4; i < SHARED_WORDS; ++i) {
      if (shared_words[i] != POISON) return 2;
    }
  }
  return 0;
}
