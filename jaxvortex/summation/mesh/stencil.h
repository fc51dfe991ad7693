// Spreading onto a grid and reading from it, for one window and one list of its derivatives.
// A grid's channels are interleaved, so a stencil's nodes along z are one run of memory, taken in whole vectors.
#include <string.h>

#define RUN (WIDTH * CHANNELS)
#define VECTORS ((RUN + LANES - 1) / LANES)
#define EACH(i, n) _Pragma("GCC unroll 64") for (int i = 0; i < (n); i++)
#define USES(dx, dy) (USED >> ((dx) * LEVELS + (dy)) & 1)
#define USES_ANY(dx) (USED >> ((dx) * LEVELS) & ((1 << LEVELS) - 1))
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

INLINE void read_one(const real *corner, int64_t plane, int64_t row, Run weight[3][LEVELS], real *values) {
  Run terms[ORDERS];
  EACH(v, VECTORS) {
    vec by_x[LEVELS], by_xy[LEVELS][LEVELS];
    EACH(dx, LEVELS) EACH(dy, LEVELS) by_xy[dx][dy] = NOTHING;
    for (int j = 0; j < WIDTH; j++) {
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
  __asm__("" : : "r"(terms) : "memory");  // To load the nodes along z is faster than to shuffle them out.
  EACH(o, ORDERS) {
    node sum = -(node){0};
    EACH(k, WIDTH) sum += *(const node *)(terms[o].number + k * CHANNELS);
    memcpy(values + o * CHANNELS, &sum, CHANNELS * sizeof(real));
  }
}

// The operands are the grid's shape, the places, and the values or the grid.
static void transfer(const void *operands, const void *outputs, int64_t first, int64_t end, Sources from) {
  const real *const *operand = operands, *shape = operand[0], *places = operand[1], *given = operand[2];
  real *result = *(real *const *)outputs;
  int64_t row = (int64_t)shape[2] * CHANNELS, plane = (int64_t)shape[1] * row;
  if (SPREADS) {  // A grid is one task, and takes one of some parts of the points. The handler cleared its other nodes.
    int64_t part = shape[3], parts = shape[4];
    first = from.live * part / parts, end = from.live * (part + 1) / parts;
    memset(result, 0, CHANNELS * sizeof(real));
  }
  for (int64_t p = first; p < end; p++) {
    Run weight[3][LEVELS];
    int64_t corner = locate(places + 3 * p, shape, weight);
    if (SPREADS) spread_one(given + p * ORDERS * CHANNELS, weight, result + corner, plane, row);
    else read_one(given + corner, plane, row, weight, result + p * ORDERS * CHANNELS);
  }
}

void *(*handler)(void *frame, const Kernel *kernel);  // That of the pair sums, which shares blocks between threads.

void *pair_sum(void *frame) {
  static const int width = SPREADS ? CHANNELS : ORDERS * CHANNELS;
  static const Kernel kernel = {REAL_BYTES, LANES, 1, 3, 1, WIDTH * WIDTH * VECTORS * LEVELS * LANES, 0, &width, transfer};
  return handler(frame, &kernel);
}
