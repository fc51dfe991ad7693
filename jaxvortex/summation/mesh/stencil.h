// Spreading onto a grid and reading from it, for one window and one list of its derivatives.
// A grid's channels are interleaved, so a stencil's nodes along z are one run of memory, taken in whole vectors.
#include <string.h>

#define RUN (WIDTH * CHANNELS)
#define VECTORS ((RUN + LANES - 1) / LANES)
#define EACH(i, n) _Pragma("GCC unroll 64") for (int i = 0; i < (n); i++)
#define USES(dx, dy) (USED >> ((dx) * LEVELS + (dy)) & 1)
#define USES_ANY(dx) (USED >> ((dx) * LEVELS) & ((1 << LEVELS) - 1))
#define TOGETHER 4
#define NOTHING splat(-0.0)  // Unlike +0, the compiler may leave it out of a sum.
#if defined(__AVX512F__)     // Or the compiler loads a vector anew for each use, across two lines of the cache.
#define IN_REGISTER(x) __asm__("" : "+v"(x))
#else
#define IN_REGISTER(x)
#endif

typedef real loose __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES)));
typedef real node __attribute__((vector_size(4 * REAL_BYTES), aligned(REAL_BYTES)));
typedef union {
  real number[RUN + 4 - CHANNELS];
  vec vector[VECTORS];
} Run;

static const int order[ORDERS][3] = ORDER_LIST;
static const Run coefficient[LEVELS][TERMS] = COEFFICIENTS;  // Of each derivative, with each node's CHANNELS times over.
static const Run is_channel[CHANNELS] = CHANNEL_MASKS;

// The weights along each axis, and the offset of the stencil's first node, which is inside the grid even for NaN.
INLINE int64_t locate(const real *place, const real *shape, Run weight[3][LEVELS]) {
  int64_t offset = 0;
  EACH(axis, 3) {
    real x = place[axis], last = shape[axis] - WIDTH;
    int64_t cell = x > 0 ? (x < last ? x : last) : 0;
    offset = offset * (int64_t)shape[axis] + cell;
    vec fraction = splat(x - cell);
    EACH(level, LEVELS) EACH(v, VECTORS) {
      vec sum = TERMS > level ? coefficient[level][TERMS - level - 1].vector[v] : NOTHING;
      EACH(k, TERMS - level - 1) sum = sum * fraction + coefficient[level][TERMS - level - 2 - k].vector[v];
      weight[axis][level].vector[v] = sum;
    }
  }
  return offset * CHANNELS;
}

INLINE void spread_one(const real *values, Run weight[3][LEVELS], real *corner, int64_t plane, int64_t row) {
  vec by_x[LEVELS][VECTORS], by_xy[LEVELS][LEVELS][VECTORS];
  EACH(dx, LEVELS) EACH(dy, LEVELS) EACH(v, VECTORS) by_xy[dx][dy][v] = NOTHING;
  EACH(o, ORDERS) EACH(v, VECTORS) {
    vec value = NOTHING;
    EACH(c, CHANNELS) value += is_channel[c].vector[v] * values[o * CHANNELS + c];
    by_xy[order[o][0]][order[o][1]][v] += value * weight[2][order[o][2]].vector[v];
  }
  for (int j = 0; j < WIDTH; j++, corner += row) {
    EACH(dx, LEVELS) EACH(v, VECTORS) {
      by_x[dx][v] = NOTHING;
      EACH(dy, LEVELS) if (USES(dx, dy)) by_x[dx][v] += by_xy[dx][dy][v] * weight[1][dy].number[j * CHANNELS];
    }
    EACH(i, WIDTH) EACH(v, VECTORS) {
      loose *nodes = (loose *)(corner + i * plane) + v;
      vec sum = *nodes;
      EACH(dx, LEVELS) if (USES_ANY(dx)) sum += by_x[dx][v] * weight[0][dx].number[i * CHANNELS];
      *nodes = sum;
    }
  }
}

// All but the sum along z.
INLINE void read_one(const real *corner, int64_t plane, int64_t row, Run weight[3][LEVELS], Run terms[ORDERS]) {
  EACH(v, VECTORS) {
    vec by_x[LEVELS], by_xy[LEVELS][LEVELS];
    EACH(dx, LEVELS) EACH(dy, LEVELS) by_xy[dx][dy] = NOTHING;
    EACH(j, WIDTH) {
      EACH(dx, LEVELS) by_x[dx] = NOTHING;
      EACH(i, WIDTH) {
        vec nodes = ((const loose *)(corner + i * plane + j * row))[v];
        IN_REGISTER(nodes);
        EACH(dx, LEVELS) if (USES_ANY(dx)) by_x[dx] += nodes * weight[0][dx].number[i * CHANNELS];
      }
      EACH(dx, LEVELS) EACH(dy, LEVELS) if (USES(dx, dy)) by_xy[dx][dy] += by_x[dx] * weight[1][dy].number[j * CHANNELS];
    }
    EACH(o, ORDERS) terms[o].vector[v] = by_xy[order[o][0]][order[o][1]] * weight[2][order[o][2]].vector[v];
  }
}

// The operands are the grid's shape, the places, and the values or the grid. A few points go through each stage
// together, so that no stage waits for the one before it.
static void transfer(const void *operands, const void *outputs, int64_t first, int64_t end, Sources from) {
  const real *const *operand = operands, *shape = operand[0], *places = operand[1], *given = operand[2];
  real *result = *(real *const *)outputs;
  int64_t row = (int64_t)shape[2] * CHANNELS, plane = (int64_t)shape[1] * row, offset[TOGETHER];
  Run weight[TOGETHER][3][LEVELS], terms[TOGETHER][ORDERS];
  if (SPREADS) {  // A grid is one task, and takes one of some parts of the points. The handler cleared its other nodes.
    int64_t part = shape[3], parts = shape[4];
    first = from.live * part / parts, end = from.live * (part + 1) / parts;
    memset(result, 0, CHANNELS * sizeof(real));
  }
  for (; first < end; first += TOGETHER) {
    int64_t points = smaller(TOGETHER, end - first), start = first * ORDERS * CHANNELS;
    for (int64_t p = 0; p < points; p++) offset[p] = locate(places + 3 * (first + p), shape, weight[p]);
    for (int64_t p = 0; p < points; p++)
      if (SPREADS) spread_one(given + start + p * ORDERS * CHANNELS, weight[p], result + offset[p], plane, row);
      else read_one(given + offset[p], plane, row, weight[p], terms[p]);
    for (int64_t k = 0; !SPREADS && k < points * ORDERS; k++) {
      node sum = -(node){0};
      EACH(z, WIDTH) sum += *(const node *)(((const Run *)terms)[k].number + z * CHANNELS);
      memcpy(result + start + k * CHANNELS, &sum, CHANNELS * sizeof(real));
    }
  }
}

void *(*handler)(void *frame, const Kernel *kernel);  // That of the pair sums, which shares blocks between threads.

void *pair_sum(void *frame) {
  static const int width = SPREADS ? CHANNELS : ORDERS * CHANNELS;
  static const Kernel kernel = {REAL_BYTES, LANES, 1, 3, 1, WIDTH * WIDTH * VECTORS * LEVELS * LANES, &width, transfer};
  return handler(frame, &kernel);
}
