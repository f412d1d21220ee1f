/* The loops behind PointSmoother.
 *
 * A rank's block of the matrix is D (I + L + U), with L and U strictly triangular and in CSR form. They are
 * held in single precision, which is ample for smoothing and saves a third of the memory traffic. */

#include <math.h>
#include <stdint.h>

typedef struct {
  int32_t *pointers, *columns;
  float *values;
} Triangle;

/* Fill the triangles from rows whose own columns begin at `first`, leaving out the zeros. A row of U is
 * stored backwards, so that each sweep needs its newest unknown last. */
void split(int size, int first, const int32_t *pointers, const int32_t *columns, const double *values,
           const double *diagonal, Triangle L, Triangle U)
{
  int32_t lower = L.pointers[0] = 0, upper = U.pointers[0] = 0;
  for (int32_t i = 0; i < size; i++) {
    for (int32_t k = pointers[i]; k < pointers[i + 1] && columns[k] - first < i; k++)
      if (columns[k] >= first && values[k] != 0)
        L.columns[lower] = columns[k] - first, L.values[lower++] = values[k] / diagonal[i];
    for (int32_t k = pointers[i + 1] - 1; k >= pointers[i] && columns[k] - first > i; k--)
      if (columns[k] - first < size && values[k] != 0)
        U.columns[upper] = columns[k] - first, U.values[upper++] = values[k] / diagonal[i];
    L.pointers[i + 1] = lower;
    U.pointers[i + 1] = upper;
  }
}

static inline double minus_row(double sum, Triangle T, int32_t i, const double *x)
{
  for (int32_t k = T.pointers[i]; k < T.pointers[i + 1]; k++)
    sum -= T.values[k] * x[T.columns[k]];
  return sum;
}

/* A forward sweep from x = 0. */
void forward(int size, Triangle L, const double *inverse, const double *b, double *x)
{
  for (int32_t i = 0; i < size; i++)
    x[i] = minus_row(inverse[i] * b[i], L, i, x);
}

/* r = -D U x, which is the residual after `forward`. */
void residual(int size, Triangle U, const double *diagonal, const double *x, double *r)
{
  for (int32_t i = 0; i < size; i++)
    r[i] = diagonal[i] * minus_row(0, U, i, x);
}

/* A backward sweep from the given x. */
void backward(int size, Triangle L, Triangle U, const double *inverse, const double *b, double *x)
{
  for (int32_t i = size - 1; i >= 0; i--)
    x[i] = minus_row(minus_row(inverse[i] * b[i], L, i, x), U, i, x);
}
