// A program around the CPU kernel, for emulators: reads a launch, params and two arrays from
// standard input, after their sizes, and writes the tallies.
#include "cpu.cpp"

extern "C" long read(int, void*, unsigned long);
extern "C" long write(int, const void*, unsigned long);

alignas(64) static char buffers[5][1 << 20];

static void fill(void* to, unsigned long size) {
  for (long got = 1; size > 0 && got > 0; size -= got, to = static_cast<char*>(to) + got) {
    got = read(0, to, size);
  }
}

int main() {
  unsigned long sizes[5];
  fill(sizes, sizeof sizes);
  for (int i = 0; i < 4; ++i) fill(buffers[i], sizes[i]);
  gpurdm_launch(reinterpret_cast<Launch*>(buffers[0]), reinterpret_cast<Params*>(buffers[1]),
                reinterpret_cast<u64*>(buffers[4]), buffers[2], buffers[3], nullptr, nullptr);
  return write(1, buffers[4], sizes[4]) != long(sizes[4]);
}
