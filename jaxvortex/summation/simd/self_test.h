// What a compiler breaks if it reorders arithmetic or assumes that there is no NaN, for eight values.
void self_test(const real *values, real results[5][8]) {
  for (int first = 0; first < 8; first += LANES) {
    vec x = gather(values, 1, first, 8), y[5] = {v_rint(x), v_exp(x), v_sin(x), v_rsqrt_or_zero(x), v_min(x, splat(2))};
    for (int k = 0; k < 5; k++) __builtin_memcpy(results[k] + first, y + k, sizeof(vec));
  }
}
