/* The loop behind square_block.py. */

#include <stdint.h>

/* (real, imaginary) = (M + i t K) (y + i z), for M and K with one CSR pattern. */
void multiply(int size, const int32_t *pointers, const int32_t *columns, const double *M, const double *K,
              double t, const double *y, const double *z, double *restrict real, double *restrict imaginary)
{
  for (int32_t i = 0; i < size; i++) {
    double My = 0, Mz = 0, Ky = 0, Kz = 0;
    for (int32_t k = pointers[i]; k < pointers[i + 1]; k++) {
      const double a = y[columns[k]], b = z[columns[k]];
      My += M[k] * a, Mz += M[k] * b;
      Ky += K[k] * a, Kz += K[k] * b;
    }
    real[i] = My - t * Kz;
    imaginary[i] = Mz + t * Ky;
  }
}
