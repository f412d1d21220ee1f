/* The loops over cells behind element_matrices.py. All matrices are row-major. */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef void (*Kernel)(double *tensor, const double *coefficients, const double *constants,
                       const double *coordinates, const int32_t *facet, const uint8_t *permutation,
                       void *data);

/* Add a UFCx kernel's tensor for each entity to that of its cell, tensors[cell - first].
 * An entity is a cell (width 1), or a cell and one of its facets (width 2). */
void tabulate(uintptr_t kernel, int count, int width, const int32_t *entities, int stride,
              const double *coefficients, const double *constants, int nodes, const int32_t *cell_nodes,
              const double *x, int first, int size, double *tensors)
{
  const uint8_t permutation = 0;
  double coordinates[3 * nodes];
  for (int64_t e = 0; e < count; e++) {
    const int32_t *entity = entities + e * width;
    const int64_t cell = entity[0];
    for (int i = 0; i < nodes; i++)
      memcpy(coordinates + 3 * i, x + 3 * (int64_t)cell_nodes[cell * nodes + i], 3 * sizeof(double));
    ((Kernel)kernel)(tensors + (cell - first) * size, coefficients + e * stride, constants, coordinates,
                     entity + width - 1, &permutation, 0);
  }
}

static inline void subtract(int n, double factor, const double *restrict x, double *restrict y)
{
  for (int i = 0; i < n; i++)
    y[i] -= factor * x[i];
}

static inline void swap(int n, double *restrict x, double *restrict y)
{
  for (int i = 0; i < n; i++) {
    const double kept = x[i];
    x[i] = y[i];
    y[i] = kept;
  }
}

static inline double largest(int n, const double *x)
{
  double result = 0;
  for (int i = 0; i < n; i++)
    result = fabs(x[i]) > result ? fabs(x[i]) : result;
  return result;
}

/* Overwrite b (n by m) with a solution of a x = b, by elimination with row pivoting. A column whose
 * pivot is rounding noise gets the unknown zero. Returns 1 if the equations left over do not hold. */
static int solve_one(int n, int m, double *restrict a, double *restrict b)
{
  double noise[n];
  int columns[n], rank = 0;
  memset(noise, 0, sizeof noise);
  for (int i = 0; i < n; i++)
    for (int k = 0; k < n; k++) {
      const double level = 1e-13 * fabs(a[i * n + k]);
      noise[k] = level > noise[k] ? level : noise[k];
    }

  for (int k = 0; k < n; k++) {
    int pivot = rank;
    for (int i = rank + 1; i < n; i++)
      if (fabs(a[i * n + k]) > fabs(a[pivot * n + k]))
        pivot = i;
    if (fabs(a[pivot * n + k]) <= noise[k])
      continue;
    if (pivot != rank) {
      swap(n - k, a + pivot * n + k, a + rank * n + k);
      swap(m, b + pivot * m, b + rank * m);
    }
    double *row = a + rank * n;
    row[k] = 1 / row[k];
    for (int i = rank + 1; i < n; i++)
      if (a[i * n + k] != 0) { /* skips the uncoupled components of a vector field */
        const double factor = a[i * n + k] * row[k];
        subtract(n - k - 1, factor, row + k + 1, a + i * n + k + 1);
        subtract(m, factor, b + rank * m, b + i * m);
      }
    columns[rank++] = k;
  }
  const int inconsistent = rank < n && largest((n - rank) * m, b + rank * m) > 1e-6 * largest(rank * m, b);

  /* Equation r gives unknown columns[r] >= r, so going upwards overwrites only rows that are done with. */
  for (int k = n - 1, r = rank - 1; k >= 0; k--) {
    if (r < 0 || columns[r] != k) {
      memset(b + k * m, 0, m * sizeof(double));
      continue;
    }
    for (int j = 0; j < m; j++)
      b[k * m + j] = b[r * m + j] * a[r * n + k];
    for (int i = 0; i < r; i++)
      if (a[i * n + k] != 0)
        subtract(m, a[i * n + k], b + k * m, b + i * m);
    r--;
  }
  return inconsistent;
}

/* Solve `count` systems in place, and return how many of them have no solution. */
int solve(int count, int n, int m, double *a, double *b)
{
  int failures = 0;
  for (int64_t e = 0; e < count; e++)
    failures += solve_one(n, m, a + e * n * n, b + e * n * m);
  return failures;
}
