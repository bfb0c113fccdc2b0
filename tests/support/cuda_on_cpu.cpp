// Runs the unmodified cuda.cu on the CPU. A block's threads are fibers, with shared memory,
// barriers and warp collectives. Each warp runs until it blocks before the next one starts, which
// is what exposes a missing barrier.
#undef _FORTIFY_SOURCE  // which forbids a jump to another stack
#include <setjmp.h>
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
constexpr size_t STACK = 256 * 1024 + 320, MOST_THREADS = 256;

struct Thread {
  jmp_buf context;  // unlike swapcontext, a jump makes no system call
  State state;
  unsigned long long offered;
};

std::vector<Thread> threads;
alignas(64) char stacks[MOST_THREADS * STACK];
jmp_buf scheduler;
unsigned long long exchanged[32], agreed;

void block(State state) {
  threads[threadIdx.x].state = state;
  if (!_setjmp(threads[threadIdx.x].context)) _longjmp(scheduler, 1);
}

__attribute__((noinline)) void resume() {
  if (!_setjmp(scheduler)) _longjmp(threads[threadIdx.x].context, 1);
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
  for (block(READY);; block(DONE)) call(gpurdm_launch);
}

// It waits at the kernel's start.
__attribute__((noinline)) void make_thread() {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {stacks + threadIdx.x * STACK, 0, STACK};
  makecontext(&context, thread_main, 0);
  if (!_setjmp(scheduler)) setcontext(&context);
}

// False if only some lanes reach a collective, which would hang a GPU.
bool run_warp(unsigned first) {
  for (;;) {
    int waiting = 0;
    for (threadIdx.x = first; threadIdx.x < first + 32; ++threadIdx.x) {
      if (threads[threadIdx.x].state == READY) resume();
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
  for (Thread& thread : threads) thread.state = READY;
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

extern "C" __attribute__((visibility("default"))) int parameter_sizes(int* out) { return fibers::sizes(gpurdm_launch, out); }

// 0 on success, 1 for a divergent barrier or collective, 2 for a write past the shared memory.
extern "C" __attribute__((visibility("default"))) int launch(unsigned blocks, unsigned threads, unsigned shared_bytes, void** arguments) {
  gridDim.x = blocks;
  blockDim.x = threads;
  fibers::arguments = arguments;
  fibers::threads.resize(threads);
#ifdef __SSE__
  struct FlushToZero {  // as CuPy forces
    unsigned before = __builtin_ia32_stmxcsr();
    FlushToZero() { __builtin_ia32_ldmxcsr(before | 0x8040); }
    ~FlushToZero() { __builtin_ia32_ldmxcsr(before); }
  } flush;
#endif
  for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) fibers::make_thread();
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    for (unsigned& word : shared_words) word = POISON;
    if (!fibers::run_block()) return 1;
    for (unsigned i = shared_bytes / 4; i < SHARED_WORDS; ++i) {
      if (shared_words[i] != POISON) return 2;
    }
  }
  return 0;
}
