/* The loops behind assembly.py. A matrix is its upper triangle in sorted CSR form, with half its diagonal. */

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef void (*Kernel)(double *tensor, const double *coefficients, const double *constants,
                       const double *coordinates, const int32_t *facets, const uint8_t *permutations,
                       void *data);

static void sort(int count, int32_t *keys)
{
  for (int i = 1; i < count; i++) {
    const int32_t key = keys[i];
    int j = i;
    for (; j > 0 && keys[j - 1] > key; j--)
      keys[j] = keys[j - 1];
    keys[j] = key;
  }
}

/* Each row lies in up to two cells, and meets the rows of their `reach`: themselves and their coupled
 * neighbours. -1 marks a missing cell or row. `seen` is scratch space, filled with -1. */
void pattern(int size, const int32_t *row_cells, int width, const int32_t *reach, int functions,
             const int32_t *cell_rows, int32_t *seen, int32_t *pointers, int32_t *columns)
{
  int32_t found[2 * width * functions + 1];
  pointers[0] = 0;
  for (int32_t row = 0; row < size; row++) {
    int count = 0;
    for (int side = 0; side < 2; side++) {
      const int64_t cell = row_cells[2 * (int64_t)row + side];
      for (int k = 0; cell >= 0 && k < width; k++) {
        const int64_t other = reach[cell * width + k];
        for (int i = 0; other >= 0 && i < functions; i++) {
          const int32_t column = cell_rows[other * functions + i];
          if (column >= row && seen[column] != row) {
            seen[column] = row;
            found[count++] = column;
          }
        }
      }
    }
    sort(count, found);
    memcpy(columns + pointers[row], found, count * sizeof(int32_t));
    pointers[row + 1] = pointers[row] + count;
  }
}

/* Add a UFCx kernel on the twin space to the matrix, for each entity: one or two `sides`, each a cell, its
 * local facet and that facet's permutation. Subtract the columns of unknowns without a row, times their
 * `known` values, from `lift`. */
void add(uintptr_t kernel, int count, int sides, const int32_t *entities, int stride,
         const double *coefficients, const double *constants, int corners, const int32_t *cell_corners,
         const double *x, int dim, int functions, const int32_t *nodes, const double *directions,
         const int32_t *cell_dofs, const int32_t *cell_rows, const double *known, double *lift,
         const int32_t *pointers, const int32_t *columns, double *values)
{
  const int n = sides * functions;
  double *tensor = malloc((size_t)n * n * sizeof(double));
  double coordinates[sides * corners * 3], line[n];
  const double *direction[n];
  int32_t facets[2], row[n], dof[n], offset[n], order[n];
  uint8_t permutations[2];

  for (int64_t e = 0; e < count; e++) {
    for (int side = 0; side < sides; side++) {
      const int32_t *entity = entities + 3 * (e * sides + side);
      const int64_t cell = entity[0];
      facets[side] = entity[1];
      permutations[side] = entity[2];
      for (int k = 0; k < corners; k++)
        memcpy(coordinates + 3 * (side * corners + k), x + 3 * (int64_t)cell_corners[cell * corners + k],
               3 * sizeof(double));
      for (int k = 0, i = side * functions; k < functions; k++, i++) {
        row[i] = cell_rows[cell * functions + k];
        dof[i] = cell_dofs[cell * functions + k];
        direction[i] = directions + (cell * functions + k) * dim;
        offset[i] = side * functions + nodes[k] * dim;
      }
    }
    memset(tensor, 0, (size_t)n * n * sizeof(double));
    ((Kernel)kernel)(tensor, coefficients + e * stride, constants, coordinates, facets, permutations, 0);

    int fixed = 0;
    for (int i = 0; i < n; i++) {
      int j = i;
      for (; j > 0 && row[order[j - 1]] > row[i]; j--)
        order[j] = order[j - 1];
      order[j] = i;
      fixed += row[i] < 0;
    }

    for (int a = fixed; a < n; a++) {
      const int i = order[a];
      memset(line, 0, sizeof line);
      for (int c = 0; c < dim; c++)
        for (int j = 0; j < n; j++)
          line[j] += direction[i][c] * tensor[(offset[i] + c) * n + j];

      int32_t place = pointers[row[i]];
      for (int b = fixed ? 0 : a; b < n; b = b + 1 == fixed ? a : b + 1) {
        const int j = order[b];
        const double *u = line + offset[j], *t = direction[j];
        const double value = u[0] * t[0] + u[1] * t[1] + (dim == 3 ? u[2] * t[2] : 0);
        if (b < fixed) {
          lift[dof[i]] -= value * known[dof[j]];
          continue;
        }
        while (columns[place] < row[j])
          place++;
        values[place] += a == b ? value / 2 : value;
      }
    }
  }
  free(tensor);
}

/* Drop the entries that are rounding noise beside both of their diagonal entries, which come first in their
 * rows. On grids they are a sixth of the matrix. */
void prune(int size, int32_t *pointers, int32_t *columns, double *values)
{
  double *noise = malloc((size + 1) * sizeof(double));
  for (int32_t i = 0; i < size; i++)
    noise[i] = pointers[i] < pointers[i + 1] ? 2 * DBL_EPSILON * values[pointers[i]] : 0;
  int32_t kept = 0;
  for (int32_t i = 0, k = 0; i < size; i++) {
    for (; k < pointers[i + 1]; k++) {
      const double value = values[k], other = noise[columns[k]];
      columns[kept] = columns[k];
      values[kept] = value;
      kept += !(fabs(value) <= (other < noise[i] ? other : noise[i]));
    }
    pointers[i + 1] = kept;
  }
  free(noise);
}

static void copy(double *tensor, const double *coefficients, const double *constants, const double *coordinates,
                 const int32_t *facets, const uint8_t *permutations, void *data)
{
  memcpy(tensor, coefficients, (size_t)constants[0] * sizeof(double));
}

/* The kernel whose coefficients are the tensor itself, and whose one constant is its size. */
uintptr_t copying_kernel(void)
{
  return (uintptr_t)copy;
}
