// A program around the CPU kernel, for emulators: reads params, tables and segments from standard
// input, each after its size, and writes the tallies.
#include "cpu.cpp"

extern "C" long read(int, void*, unsigned long);
extern "C" long write(int, const void*, unsigned long);

alignas(64) static char buffers[4][1 << 20];

static void fill(void* to, unsigned long size) {
  for (long got = 1; size > 0 && got > 0; size -= got, to = static_cast<char*>(to) + got) {
    got = read(0, to, size);
  }
}

int main() {
  unsigned long sizes[4];
  fill(sizes, sizeof sizes);
  for (int i = 0; i < 3; ++i) fill(buffers[i], sizes[i]);
  gpurdm_launch(reinterpret_cast<gpurdm::Params*>(buffers[0]),
                reinterpret_cast<gpurdm::Scalar*>(buffers[1]),
                reinterpret_cast<gpurdm::Segment*>(buffers[2]), buffers[3]);
  return write(1, buffers[3], sizes[3]) != long(sizes[3]);
}
