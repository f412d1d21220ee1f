/* An integral on the twin space, as assembly.py hands it over, and its tensor on one entity at a time. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef void (*Kernel)(double *tensor, const double *coefficients, const double *constants,
                       const double *coordinates, const int32_t *facets, const uint8_t *permutations,
                       void *data);

/* Each of the `count` entities has one or two `sides`: a cell, its local facet and that facet's permutation.
 * With `moments`, whose rows are `padded` long, the kernel is on the linear functions, and a side names its table
 * in place of the permutation. uniform.py describes them. */
typedef struct {
  uintptr_t kernel;
  int count, sides, stride, corners, dim, functions, padded;
  const int32_t *entities, *cell_corners, *nodes, *cell_dofs;
  const double *coefficients, *constants, *x, *directions, *moments;
} Integral;

/* Of the `n` functions of all sides, function i is the unknown `dof[i]`. Its components are the consecutive rows
 * of `tensor` from `row[i]` on, and its columns from `column[i]` on, `step` apart. `line` holds a sum of rows. */
struct Entity {
  int n, width, step;
  int32_t *dof, *row, *column;
  const double **direction;
  double *tensor, *line;
};

enum { LANES = 4 };
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double))));

static inline struct Entity new_entity(const Integral *form)
{
  const int dim = form->dim, n = form->sides * form->functions;
  struct Entity entity = {.n = n, .width = n, .step = 1};
  if (form->moments) {
    entity.step = form->padded;
    entity.width = form->sides * dim * form->padded;
  }
  entity.dof = malloc(3 * n * sizeof(int32_t));
  entity.row = entity.dof + n;
  entity.column = entity.row + n;
  entity.direction = malloc(n * sizeof(double *));
  entity.tensor = malloc((size_t)(n + 1) * entity.width * sizeof(double));
  entity.line = entity.tensor + (size_t)n * entity.width;
  for (int i = 0; i < n; i++) {
    const int side = i / form->functions, node = form->nodes[i % form->functions];
    entity.row[i] = side * form->functions + node * dim;
    entity.column[i] = form->moments ? side * dim * form->padded + node : entity.row[i];
  }
  return entity;
}

static inline void free_entity(struct Entity *entity)
{
  free(entity->dof);
  free(entity->direction);
  free(entity->tensor);
}

/* One side's rows and one side's columns of the tensor, from that block of the `linear` one and its `moments`. */
__attribute__((always_inline)) static inline void
raise_block(const int dim, int nodes, int padded, const double *moments, int linear_width, const double *linear,
            int width, double *tensor)
{
  const int vertices = dim + 1;
  for (int i = 0; i < nodes; i++)
    for (int j = 0; j < padded; j += LANES) {
      Lanes sums[3][3] = {0};
      for (int a = 0; a < vertices; a++)
#pragma GCC unroll 4
        for (int b = 0; b < vertices; b++) {
          const Lanes moment = *(const Lanes *)(moments + ((i * vertices + a) * vertices + b) * padded + j);
          for (int c = 0; c < dim; c++)
            for (int d = 0; d < dim; d++)
              sums[c][d] += linear[(a * dim + c) * linear_width + b * dim + d] * moment;
        }
      for (int c = 0; c < dim; c++)
        for (int d = 0; d < dim; d++)
          *(Lanes *)(tensor + (i * dim + c) * width + d * padded + j) = sums[c][d];
    }
}

/* Make `entity` the integral's entity number `e`. */
static inline void tabulate(const Integral *form, int64_t e, struct Entity *entity)
{
  const int dim = form->dim, functions = form->functions, corners = form->corners, sides = form->sides;
  const int small = (dim + 1) * dim;
  const int32_t *listed = form->entities + 3 * e * sides;
  double coordinates[sides * corners * 3], linear[sides * small * sides * small];
  int32_t facets[2];
  uint8_t permutations[2];
  for (int side = 0; side < sides; side++) {
    const int64_t cell = listed[3 * side];
    facets[side] = listed[3 * side + 1];
    permutations[side] = form->moments ? 0 : listed[3 * side + 2];
    for (int k = 0; k < corners; k++)
      memcpy(coordinates + 3 * (side * corners + k),
             form->x + 3 * (int64_t)form->cell_corners[cell * corners + k], 3 * sizeof(double));
    for (int k = 0; k < functions; k++) {
      entity->dof[side * functions + k] = form->cell_dofs[cell * functions + k];
      entity->direction[side * functions + k] = form->directions + (cell * functions + k) * dim;
    }
  }
  double *tensor = form->moments ? linear : entity->tensor;
  memset(tensor, 0, form->moments ? sizeof linear : (size_t)entity->n * entity->n * sizeof(double));
  ((Kernel)form->kernel)(tensor, form->coefficients + e * form->stride, form->constants, coordinates, facets,
                         permutations, 0);

  const int nodes = functions / dim, padded = form->padded, width = entity->width;
  for (int s = 0; form->moments && s < sides; s++)
    for (int t = 0; t < sides; t++) {
      const int64_t table = s == t ? facets[s] * (dim + 2) * dim * (dim - 1) : listed[3 * s + 2];
      const double *moments = form->moments + table * nodes * (dim + 1) * (dim + 1) * padded;
      const double *from = linear + (s * sides * small + t) * small;
      double *to = entity->tensor + s * functions * width + t * dim * padded;
      if (dim == 2)
        raise_block(2, nodes, padded, moments, sides * small, from, width, to);
      else
        raise_block(3, nodes, padded, moments, sides * small, from, width, to);
    }
}

/* Test with function i. `entry` then gives that row of the matrix in the nodal basis. */
static inline void choose_row(int dim, const struct Entity *entity, int i)
{
  const int width = entity->width;
  const double *rows = entity->tensor + entity->row[i] * width, *t = entity->direction[i];
  const double a = t[0], b = t[1], c = dim == 3 ? t[2] : 0, *last = rows + (dim - 1) * width;
  double *restrict line = entity->line;
#pragma omp simd
  for (int j = 0; j < width; j++)
    line[j] = a * rows[j] + b * rows[width + j] + c * last[j];
}

static inline double entry(int dim, const struct Entity *entity, int j)
{
  const double *u = entity->line + entity->column[j], *t = entity->direction[j];
  return u[0] * t[0] + u[entity->step] * t[1] + (dim == 3 ? u[2 * entity->step] * t[2] : 0);
}
