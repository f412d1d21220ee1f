/* The loop behind local_matrix.py. The matrix is in sorted CSR form, over all local unknowns. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef void (*Kernel)(double *tensor, const double *coefficients, const double *constants,
                       const double *coordinates, const int32_t *facets, const uint8_t *permutations,
                       void *data);

/* Add a UFCx kernel on the twin space to the matrix, as `add` in assembly.c does, but whole. `used` flags, for
 * each local facet, the functions that an integral over it takes in; it is null if that is all of them. */
void add(uintptr_t kernel, int count, int sides, const int32_t *entities, int stride,
         const double *coefficients, const double *constants, int corners, const int32_t *cell_corners,
         const double *x, int dim, int functions, const int32_t *nodes, const double *directions,
         const int32_t *cell_dofs, const int32_t *used, const int32_t *pointers, const int32_t *columns,
         double *values)
{
  const int n = sides * functions;
  double *tensor = malloc((size_t)n * n * sizeof(double));
  double coordinates[sides * corners * 3], line[n];
  const double *direction[n];
  int32_t facets[2], dof[n], offset[n];
  uint8_t permutations[2];

  for (int64_t e = 0; e < count; e++) {
    int m = 0;
    for (int side = 0; side < sides; side++) {
      const int32_t *entity = entities + 3 * (e * sides + side);
      const int64_t cell = entity[0];
      facets[side] = entity[1];
      permutations[side] = entity[2];
      for (int k = 0; k < corners; k++)
        memcpy(coordinates + 3 * (side * corners + k), x + 3 * (int64_t)cell_corners[cell * corners + k],
               3 * sizeof(double));
      for (int k = 0; k < functions; k++) {
        if (used && !used[entity[1] * functions + k])
          continue;
        const int32_t own = cell_dofs[cell * functions + k];
        int i = m++;
        for (; i > 0 && dof[i - 1] > own; i--) {
          dof[i] = dof[i - 1];
          direction[i] = direction[i - 1];
          offset[i] = offset[i - 1];
        }
        dof[i] = own;
        direction[i] = directions + (cell * functions + k) * dim;
        offset[i] = side * functions + nodes[k] * dim;
      }
    }
    memset(tensor, 0, (size_t)n * n * sizeof(double));
    ((Kernel)kernel)(tensor, coefficients + e * stride, constants, coordinates, facets, permutations, 0);

    for (int i = 0; i < m; i++) {
      memset(line, 0, sizeof line);
      for (int c = 0; c < dim; c++)
        for (int j = 0; j < n; j++)
          line[j] += direction[i][c] * tensor[(offset[i] + c) * n + j];
      int32_t place = pointers[dof[i]];
      for (int j = 0; j < m; j++) {
        const double *u = line + offset[j], *t = direction[j];
        while (columns[place] < dof[j])
          place++;
        values[place] += u[0] * t[0] + u[1] * t[1] + (dim == 3 ? u[2] * t[2] : 0);
      }
    }
  }
  free(tensor);
}
