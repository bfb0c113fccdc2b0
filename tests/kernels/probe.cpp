// Feeds chosen random words to the kernels' own variates and to one step of a scheme.
#include "cpu.cpp"

// `count` is a multiple of LANES. Rows of `out`: exponential, direction, two normals, exp, exprel.
extern "C" __attribute__((visibility("default"))) void variates(const Unsigned* words, int count,
                                                                Scalar* out) {
  for (int i = 0; i < count; i += LANES) {
    const Word pair[2] = {load<Word>(words + i), load<Word>(words + count + i)};
    Real rows[6] = {exponential(pair[0]), projected_direction(pair[1])};
    normal_pair(pair, rows + 2);
    rows[4] = exp(12 * centred_uniform(pair[1]));
    rows[5] = exprel(centred_uniform(pair[1]));
    for (int row = 0; row < 6; ++row) store(rows[row], out + row * count + i);
  }
}

// One step from z with the same four words in every lane and block.
extern "C" __attribute__((visibility("default"))) double step(const Params* params,
                                                              const Scalar* tables,
                                                              const u32* given, double z) {
  Word words[4 * Scheme::BLOCKS];
  for (int i = 0; i < 4 * Scheme::BLOCKS; ++i) words[i] = given[i % 4];
  Real drawn[Scheme::STEPS * Scheme::VARIATES];
  Scheme::draw(words, drawn);
  const Column column(params->mixing, tables);
  Motion motion = {column.locate(Scalar(z)), 0};
  Scheme::step(column, motion, params->call.dt, drawn);
  return column.z(motion.place)[0];
}
