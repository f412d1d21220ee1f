/* The loop behind strain_traces.py, for straight cells. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define SQUARINGS 4

/* An orthonormal basis of the symmetric tensors without trace. The first two are those of the plane. */
#define A 0.70710678118654752
#define B 0.40824829046386302
static const double STRAINS[5][3][3] = {
  {{A, 0, 0}, {0, -A, 0}, {0, 0, 0}}, {{0, A, 0}, {A, 0, 0}, {0, 0, 0}}, {{0, 0, A}, {0, 0, 0}, {A, 0, 0}},
  {{0, 0, 0}, {0, 0, A}, {0, A, 0}},  {{B, 0, 0}, {0, B, 0}, {0, 0, -2 * B}},
};

/* The products of the shears that those tensors exert on the facet opposite the corner `facet`. */
INLINE void shears(int dim, int m, const double *x, const int32_t *corners, int facet, double products[m][m])
{
  const double *p[3];
  for (int i = 0; i < dim; i++)
    p[i] = x + 3 * (int64_t)corners[i + (i >= facet)];
  double s[3], t[3], n[3], shear[m][3], square = 0;
  for (int i = 0; i < 3; i++) {
    s[i] = p[1][i] - p[0][i];
    t[i] = dim == 3 ? p[2][i] - p[0][i] : i == 2;
  }
  for (int i = 0; i < 3; i++) {
    n[i] = s[(i + 1) % 3] * t[(i + 2) % 3] - s[(i + 2) % 3] * t[(i + 1) % 3];
    square += n[i] * n[i];
  }
  const double inverse = 1 / square;
  for (int a = 0; a < m; a++) {
    double normal = 0;
    for (int i = 0; i < 3; i++) {
      shear[a][i] = STRAINS[a][i][0] * n[0] + STRAINS[a][i][1] * n[1] + STRAINS[a][i][2] * n[2];
      normal += shear[a][i] * n[i];
    }
    for (int i = 0; i < 3; i++)
      shear[a][i] -= normal * inverse * n[i];
  }
  for (int a = 0; a < m; a++)
    for (int b = 0; b < m; b++)
      products[a][b] = (shear[a][0] * shear[b][0] + shear[a][1] * shear[b][1] + shear[a][2] * shear[b][2]) * inverse;
}

/* (tr M^p)^(1/p) for p = 2^(SQUARINGS + 1). It is at least the top eigenvalue of a semidefinite M, and near it.
 * Unlike an iteration it cannot fall short, and it is smooth in M. Rows are padded with zeros to `width`. */
INLINE double top(int size, int width, double M[size][width])
{
  double square[size][width], trace = 0, sum = 0;
  for (int i = 0; i < size; i++)
    trace += M[i][i];
  if (trace == 0)
    return 0;
  for (int i = 0; i < size; i++)
    for (int j = 0; j < width; j++)
      M[i][j] *= 1 / trace;
  for (int step = 0; step < SQUARINGS; step++) {
    for (int i = 0; i < size; i++) {
      double row[width];
      memset(row, 0, sizeof row);
#pragma GCC unroll 1
      for (int k = 0; k < size; k++)
#pragma omp simd
        for (int j = 0; j < width; j++)
          row[j] += M[i][k] * M[k][j];
      memcpy(square[i], row, sizeof row);
    }
    memcpy(M, square, sizeof square);
  }
  for (int i = 0; i < size; i++)
#pragma omp simd reduction(+ : sum)
    for (int j = 0; j < width; j++)
      sum += M[i][j] * M[i][j];
  for (int step = 0; step <= SQUARINGS; step++)
    sum = sqrt(sum);
  return trace * sum;
}

INLINE void each(int dim, int n, int count, const int32_t *corners, const double *x, const double *weights,
                 int64_t stride, const double *masses, double *constants)
{
  const int m = dim == 2 ? 2 : 5, size = m * n, width = (size + 3) / 4 * 4;
  for (int64_t c = 0; c < count; c++) {
    double M[size][width], products[m][m];
    memset(M, 0, sizeof M);
    for (int facet = 0; facet <= dim; facet++) {
      const double weight = weights[c * (dim + 1) + facet], *mass = masses + c * stride + facet * n * n;
      shears(dim, m, x, corners + c * (dim + 1), facet, products);
      for (int a = 0; a < m; a++)
        for (int i = 0; i < n; i++)
          for (int b = 0; b < m; b++)
            for (int j = 0; j < n; j++)
              M[a * n + i][b * n + j] += weight * products[a][b] * mass[i * n + j];
    }
    constants[c] = top(size, width, M);
  }
}

/* For each cell, a bound on the sum over its facets of weight * (shears x mass). `masses` has an n x n matrix for
 * each facet, and moves on by `stride` from cell to cell. */
void straight(int dim, int n, int count, const int32_t *corners, const double *x, const double *weights,
              int64_t stride, const double *masses, double *constants)
{
#define SIZED(D, N) if (dim == D && n == N) each(D, N, count, corners, x, weights, stride, masses, constants); else
  SIZED(2, 1) SIZED(2, 3) SIZED(2, 6) SIZED(3, 1) SIZED(3, 4) SIZED(3, 10)
  each(dim, n, count, corners, x, weights, stride, masses, constants);
}
