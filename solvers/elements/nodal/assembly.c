/* The loops behind assembly.py. A matrix is its upper triangle in sorted CSR form, with half its diagonal. */

#include <float.h>
#include <math.h>

#include "integral.h"

/* Put the positions of the keys into `order`, by ascending key. */
static void rank(int count, const int32_t *restrict keys, int32_t *restrict order)
{
  for (int i = 0; i < count; i++) {
    int before = 0;
#pragma omp simd reduction(+ : before)
    for (int j = 0; j < count; j++)
      before += keys[j] < keys[i] + (j < i);
    order[before] = i;
  }
}

/* Each row lies in up to two cells, and meets the rows of their `reach`: themselves and their coupled
 * neighbours. -1 marks a missing cell or row, and each cell's rows ascend. The columns of a row are collected
 * in a set of bits, whose words in use are a second such set, so they come out sorted. */
void pattern(int size, const int32_t *row_cells, int width, const int32_t *reach, int functions,
             const int32_t *cell_rows, int32_t *pointers, int32_t *columns)
{
  uint64_t *bits = calloc(size / 64 + 1, sizeof(uint64_t)), *words = calloc(size / 4096 + 1, sizeof(uint64_t));
  int32_t end = pointers[0] = 0;
  for (int32_t row = 0; row < size; pointers[++row] = end) {
    const int32_t *own = row_cells + 2 * (int64_t)row;
    int32_t last = row;
    for (int side = 0; side < 2; side++)
      for (int k = 0; own[side] >= 0 && k < width; k++) {
        const int64_t other = reach[(int64_t)own[side] * width + k];
        if (other < 0 || other == own[1 - side])
          continue;
        const int32_t *rows = cell_rows + other * functions;
        last = rows[functions - 1] > last ? rows[functions - 1] : last;
        for (int i = functions - 1; i >= 0 && rows[i] >= row; i--) {
          bits[rows[i] >> 6] |= UINT64_C(1) << (rows[i] & 63);
          words[rows[i] >> 12] |= UINT64_C(1) << (rows[i] >> 6 & 63);
        }
      }
    for (int32_t group = row >> 12; group <= last >> 12; group++)
      for (; words[group]; words[group] &= words[group] - 1) {
        const int32_t word = group << 6 | __builtin_ctzll(words[group]);
        for (; bits[word]; bits[word] &= bits[word] - 1)
          columns[end++] = word << 6 | __builtin_ctzll(bits[word]);
      }
  }
  free(bits);
  free(words);
}

/* Add an integral to the matrix. Subtract the columns of unknowns without a row, times their `known` values,
 * from `lift`. `places` is scratch space, with an entry for each row. */
void add(const Integral *form, const int32_t *cell_rows, const double *known, double *lift,
         const int32_t *pointers, const int32_t *restrict columns, double *restrict values, int32_t *restrict places)
{
  struct Entity entity = new_entity(form);
  const int n = entity.n, dim = form->dim;
  int32_t row[n], order[n];
  for (int64_t e = 0; e < form->count; e++) {
    tabulate(form, e, &entity);
    int fixed = 0;
    for (int side = 0; side < form->sides; side++) {
      const int64_t cell = form->entities[3 * (e * form->sides + side)];
      memcpy(row + side * form->functions, cell_rows + cell * form->functions, form->functions * sizeof(int32_t));
    }
    for (int i = 0; i < n; i++)
      fixed += row[i] < 0;
    rank(n, row, order);
    for (int a = fixed; a < n; a++) {
      const int i = order[a];
      const int32_t first = pointers[row[i]], end = pointers[row[i] + 1];
      for (int32_t k = first; k < end; k++)
        places[columns[k]] = k;
      choose_row(dim, &entity, i);
      for (int b = 0; b < fixed; b++)
        lift[entity.dof[i]] -= entry(dim, &entity, order[b]) * known[entity.dof[order[b]]];
      values[places[row[i]]] += entry(dim, &entity, i) / 2;
      for (int b = a + 1; b < n; b++)
        values[places[row[order[b]]]] += entry(dim, &entity, order[b]);
    }
  }
  free_entity(&entity);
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
