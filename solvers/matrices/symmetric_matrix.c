/* The loops behind symmetric_matrix.py and block_gauss_seidel.py.
 *
 * A = U + U^T, with U upper triangular in sorted CSR form. Rows come in blocks, blocks[b] to blocks[b + 1].
 * `outside[i]` is where row i leaves its block. A block's inverse is stored whole, relative to its entry
 * in `scales`: in single precision, or in double if `wide`.
 * Each loop uses an entry of U twice while it is in the cache, which halves the memory traffic. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* It reads the entries in the direction of the sweep, `step` = 1 or -1, or the prefetcher would lose track. */
static inline double gather(const int step, int32_t from, int32_t to, const int32_t *restrict columns,
                            const double *restrict values, const double *x)
{
  double even = 0, odd = 0;
  int64_t k = step > 0 ? from : to - 1;
  for (const int64_t end = k + step * ((to - from) & ~1); k != end; k += 2 * step) {
    even += values[k] * x[columns[k]];
    odd += values[k + step] * x[columns[k + step]];
  }
  if ((to - from) & 1)
    even += values[k] * x[columns[k]];
  return even + odd;
}

static inline void scatter(int32_t from, int32_t to, const int32_t *restrict columns,
                           const double *restrict values, double factor, double *y)
{
#pragma GCC unroll 4
  for (int32_t k = from; k < to; k++)
    y[columns[k]] += factor * values[k];
}

/* y += A x */
void multiply(int size, const int32_t *pointers, const int32_t *columns, const double *values,
              const double *restrict x, double *restrict y)
{
  for (int32_t i = 0; i < size; i++) {
    const double own = x[i];
    double even = 0, odd = 0;
    int32_t k = pointers[i];
    for (; k + 1 < pointers[i + 1]; k += 2) {
      even += values[k] * x[columns[k]];
      odd += values[k + 1] * x[columns[k + 1]];
      y[columns[k]] += values[k] * own;
      y[columns[k + 1]] += values[k + 1] * own;
    }
    if (k < pointers[i + 1]) {
      even += values[k] * x[columns[k]];
      y[columns[k]] += values[k] * own;
    }
    y[i] += even + odd;
  }
}

/* Invert the listed diagonal blocks of A + diag(shift), and fill in `outside` for their rows.
 * Returns the largest product of a diagonal entry with its inverse's, which measures the blocks' condition,
 * or infinity if a block is not positive definite. A spread of scales near a float's range counts too.
 * It gives up when that reaches `tolerated`. */
double invert_blocks(int count, const int32_t *listed, int largest, const int32_t *blocks,
                     const int32_t *pointers, const int32_t *columns, const double *values,
                     const double *shift, int32_t *outside, int wide, double tolerated, void *inverses,
                     double *scales)
{
  double *restrict column = malloc((2 * largest + 1) * sizeof(double)), *restrict diagonal = column + largest;
  double *restrict a = malloc((largest * (largest + 1) / 2 + 1) * sizeof(double)); /* a packed lower triangle */
  double condition = 1;
  int64_t stored = 0;
  for (int b = 0; b < count && condition < tolerated; b++) {
    const int32_t first = blocks[listed[b]], n = blocks[listed[b] + 1] - first;
    memset(a, 0, n * (n + 1) / 2 * sizeof(double));
    for (int i = 0; i < n; i++) {
      int32_t k = pointers[first + i];
      for (; k < pointers[first + i + 1] && columns[k] < first + n; k++) {
        const int j = columns[k] - first;
        a[j * (j + 1) / 2 + i] = values[k];
      }
      outside[first + i] = k;
      diagonal[i] = a[i * (i + 3) / 2] = 2 * a[i * (i + 3) / 2] + shift[first + i];
    }
    /* Bordering: extend the inverse of the leading m by m part by one row. */
    int definite = 1;
    for (int m = 0; m < n; m++) {
      double *border = a + m * (m + 1) / 2, pivot = border[m];
      for (int i = 0; i < m; i++) {
        const double *row = a + i * (i + 1) / 2;
        double sum = row[i] * border[i];
        for (int j = 0; j < i; j++) {
          sum += row[j] * border[j];
          column[j] += row[j] * border[i];
        }
        column[i] = sum;
      }
      for (int i = 0; i < m; i++)
        pivot -= border[i] * column[i];
      definite &= pivot > 0;
      for (int i = 0; i < m; i++) {
        const double factor = column[i] / pivot;
        for (int j = 0; j <= i; j++)
          a[i * (i + 1) / 2 + j] += factor * column[j];
        border[i] = -factor;
      }
      border[m] = 1 / pivot;
    }
    scales[b] = a[0];
    double *doubles = (double *)inverses + wide * stored;
    float *floats = (float *)inverses + stored;
    for (int i = 0; i < n; i++) {
      const double own = a[i * (i + 3) / 2], spread = own > a[0] ? own / a[0] : a[0] / own;
      const double worst = !definite ? INFINITY : spread > 1e25 ? spread : diagonal[i] * own;
      condition = worst > condition ? worst : condition;
      for (int j = 0; j <= i; j++) {
        const double entry = a[i * (i + 1) / 2 + j] / a[0];
        if (wide)
          doubles[i * n + j] = doubles[j * n + i] = entry;
        else
          floats[i * n + j] = floats[j * n + i] = entry;
      }
    }
    stored += n * n;
  }
  free(a);
  free(column);
  return condition;
}

static inline double entry(int wide, const void *restrict a, int64_t place)
{
  return wide ? ((const double *)a)[place] : ((const float *)a)[place];
}

/* The nonzero entries of the inverses in CSR form. A block that is not `filled` has only its shift. */
void expand_blocks(int count, const int32_t *blocks, const int32_t *filled, int wide, const void *inverses,
                   const double *scales, const double *shift, int32_t *pointers, int32_t *columns,
                   double *values)
{
  int32_t end = pointers[0] = 0;
  int64_t stored = 0;
  for (int b = 0; b < count; scales += filled[b++])
    for (int32_t i = blocks[b]; i < blocks[b + 1]; pointers[++i] = end) {
      if (!filled[b] && shift[i] > 0)
        columns[end] = i, values[end++] = 1 / shift[i];
      for (int32_t j = blocks[b]; filled[b] && j < blocks[b + 1]; j++) {
        columns[end] = j, values[end] = *scales * entry(wide, inverses, stored++);
        end += values[end] != 0;
      }
    }
}

__attribute__((always_inline)) static inline void
apply_inverse(int n, int wide, const void *restrict a, double scale, const double *restrict x, double *restrict y)
{
  int i = 0;
  for (; i + 3 < n; i += 4) {
    double sums[4] = {0};
    for (int j = 0; j < n; j++)
#pragma omp simd
      for (int k = 0; k < 4; k++)
        sums[k] += entry(wide, a, j * n + i + k) * x[j];
    for (int k = 0; k < 4; k++)
      y[i + k] = scale * sums[k];
  }
  for (; i < n; i++) {
    double sum = 0;
    for (int j = 0; j < n; j++)
      sum += entry(wide, a, i * n + j) * x[j];
    y[i] = scale * sum;
  }
}

/* One sweep over the blocks, in either direction. With A = L + D + L^T by blocks, it sets
 * y = D^-1 (b - L^T y) block by block, and subtracts L y from r as it goes.
 *
 * Forwards, with r the same array as b, that is a Gauss-Seidel sweep from the given y. Backwards, with r
 * zero, it is a sweep from y = 0 that leaves the residual in r. */
void sweep(int forwards, int count, int largest, const int32_t *blocks, int64_t stored, int wide,
           const void *inverses, const double *scales, const int32_t *outside, const int32_t *pointers,
           const int32_t *columns, const double *values, const double *b, double *y, double *r)
{
  double local[largest + 1];
  const int bytes = wide ? sizeof(double) : sizeof(float);
  const char *inverse = (const char *)inverses + (forwards ? 0 : stored * bytes);
  for (int step = 0; step < count; step++) {
    const int block = forwards ? step : count - 1 - step;
    const int32_t first = blocks[block], n = blocks[block + 1] - first;
    if (!forwards)
      inverse -= n * n * bytes;
    for (int m = 0; m < n; m++) {
      const int32_t i = first + (forwards ? m : n - 1 - m);
      for (int k = 0; k < n * bytes; k += 64)
        __builtin_prefetch(inverse + m * n * bytes + k);
      local[i - first] = b[i] - (forwards ? gather(1, outside[i], pointers[i + 1], columns, values, y)
                                          : gather(-1, outside[i], pointers[i + 1], columns, values, y));
    }
    if (wide)
      apply_inverse(n, 1, inverse, scales[block], local, y + first);
    else
      apply_inverse(n, 0, inverse, scales[block], local, y + first);
    for (int32_t i = first; i < first + n; i++)
      scatter(outside[i], pointers[i + 1], columns, values, -y[i], r);
    if (forwards)
      inverse += n * n * bytes;
  }
}

/* Drop the columns from `size` on, in place, and add the entries of a second sorted matrix. Those that find no
 * entry to add to keep their column, and the others get -1. Return the number of the first kind. */
int64_t trim_and_add(int size, int32_t *pointers, int32_t *columns, double *values, const int32_t *more_pointers,
                     int32_t *more_columns, const double *more_values)
{
  int64_t added = 0;
  for (int32_t i = 0, k = 0, kept = 0; i < size; pointers[++i] = kept)
    for (int32_t m = more_pointers[i]; k < pointers[i + 1]; k++) {
      if (columns[k] >= size)
        continue;
      columns[kept] = columns[k];
      values[kept] = values[k];
      while (m < more_pointers[i + 1] && more_columns[m] < columns[kept])
        m++;
      if (m < more_pointers[i + 1] && more_columns[m] == columns[kept]) {
        values[kept] += more_values[m];
        more_columns[m] = -1;
        added++;
      }
      kept++;
    }
  return more_pointers[size] - added;
}

/* Insert the `count` entries that trim_and_add has left, from the back. The arrays must have room. */
void insert(int size, int64_t count, int32_t *pointers, int32_t *columns, double *values,
            const int32_t *more_pointers, const int32_t *more_columns, const double *more_values)
{
  for (int32_t i = size - 1; count; i--) {
    int32_t k = pointers[i + 1] - 1;
    pointers[i + 1] += count;
    for (int32_t m = more_pointers[i + 1] - 1; m >= more_pointers[i]; m--) {
      if (more_columns[m] < 0)
        continue;
      for (; k >= pointers[i] && columns[k] > more_columns[m]; k--) {
        columns[k + count] = columns[k];
        values[k + count] = values[k];
      }
      columns[k + count] = more_columns[m];
      values[k + count--] = more_values[m];
    }
    const int32_t first = pointers[i], rest = k + 1 - first;
    memmove(columns + first + count, columns + first, rest * sizeof *columns);
    memmove(values + first + count, values + first, rest * sizeof *values);
  }
}
