// The sum for one block of targets, around the three functions that are printed for each pair function.
#include <string.h>

// A chunk of sources stays in the first-level cache while all the block's targets visit it. Summing chunk by chunk
// also keeps the round-off of long float32 sums small.
#define SOURCE_CHUNK (SOURCE_SUMS ? 64 : 256)
#define SOURCE_VECTORS (SOURCE_CHUNK / LANES)
#define STRIDE (UNROLL * LANES)

// For outputs that belong to the sources: their sums in each lane, and the lanes that hold a target.
typedef struct {
  vec *sums;
  const mask *live;
} Back;

static inline void prepare_targets(const real *const *operand, int64_t first, int64_t end, vec *values);
static inline void prepare_sources(const real *const *operand, int64_t first, int64_t end, vec *values);
static inline void add_pairs(const real *const *operand, int64_t first, int64_t count, const vec *targets,
                             const real *sources, vec *sums, Back back);

static const int output_width[OUTPUTS] = OUTPUT_WIDTHS, for_sources[OUTPUTS] = FOR_SOURCES;

static inline void add_to_sources(real *const *output, int64_t first, int64_t count, const vec *sums) {
  for (int o = 0, sum = 0; o < OUTPUTS; o++)
    for (int column = 0; for_sources[o] && column < output_width[o]; column++, sum++)
      for (int64_t j = 0; j < count; j++) {
        real total = 0;
        for (int i = 0; i < LANES; i++) total += sums[j * SOURCE_SUMS + sum][i];
        output[o][(first + j) * output_width[o] + column] += total;
      }
}

static void sum_block(const void *operands, const void *outputs, int64_t first, int64_t end, Sources from) {
  const real *const *operand = operands;
  real *const *output = outputs;
  vec targets[BLOCK_VECTORS * TARGET_VALUES], sums[BLOCK_VECTORS * SUMS], sources[SOURCE_VALUES * SOURCE_VECTORS];
  int64_t vectors = (end - first + STRIDE - 1) / STRIDE * UNROLL;
  memset(sums, 0, vectors * SUMS * sizeof(vec));
  for (int64_t v = 0; v < vectors; v++) prepare_targets(operand, first + v * LANES, end, targets + v * TARGET_VALUES);
  vec back[SOURCE_CHUNK * SOURCE_SUMS + 1];
  mask live[BLOCK_VECTORS];
  for (int64_t i = 0; SOURCE_SUMS && i < vectors * LANES; i++) live[i / LANES][i % LANES] = -(first + i < end);

  for (int64_t run = 0; run < from.runs; run++) {
    int64_t start = from.listed[run] * from.size, stop = smaller(start + from.size, from.live);
    for (int64_t chunk = start; chunk < stop; chunk += SOURCE_CHUNK) {
      int64_t count = smaller(SOURCE_CHUNK, stop - chunk);
      for (int64_t v = 0; v * LANES < count; v++) prepare_sources(operand, chunk + v * LANES, stop, sources + v);
      memset(back, 0, count * SOURCE_SUMS * sizeof(vec));
      for (int64_t v = 0; v < vectors; v += UNROLL)
        add_pairs(operand, chunk, count, targets + v * TARGET_VALUES, (const real *)sources, sums + v * SUMS,
                  (Back){back, live + v});
      if (SOURCE_SUMS) add_to_sources(output, chunk, count, back);
    }
  }

  for (int o = 0, sum = 0; o < OUTPUTS; o++)
    for (int column = 0; !for_sources[o] && column < output_width[o]; column++, sum++)
      for (uint64_t i = 0; i < (uint64_t)(end - first); i++) {
        real *entry = output[o] + (first + i) * output_width[o] + column;
        *entry = SOURCE_SUMS ? *entry + sums[i / LANES * SUMS + sum][i % LANES] : sums[i / LANES * SUMS + sum][i % LANES];
      }
}

void *(*handler)(void *frame, const Kernel *kernel);  // Set when the library is loaded.

void *pair_sum(void *frame) {
  static const Kernel kernel = {REAL_BYTES, LANES, UNROLL, OPERANDS, OUTPUTS, OPERATIONS, SOURCE_SUMS, output_width, sum_block};
  return handler(frame, &kernel);
}
