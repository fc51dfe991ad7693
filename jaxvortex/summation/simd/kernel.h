// What a kernel tells the handler about itself. The handler is built once, as that takes longer than a kernel does.
#include <stdint.h>

// Runs of `size` sources, from the multiples of it that are listed, as far as they are among the first `live`.
typedef struct {
  const int32_t *listed;
  int64_t runs, size, live;
} Sources;

typedef struct {
  int64_t real_bytes, lanes, unroll, operands, outputs, operations, source_sums;
  const int *output_width;
  // Writes rows `first` to `end` of each output, which are at most BLOCK_VECTORS * lanes. If some outputs are
  // the sources', it adds to all of them instead.
  void (*sum_block)(const void *operands, const void *outputs, int64_t first, int64_t end, Sources from);
} Kernel;

#define BLOCK_VECTORS 32

static inline int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
